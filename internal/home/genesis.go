package home

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/cometbft/cometbft/crypto"
	cryptoenc "github.com/cometbft/cometbft/crypto/encoding"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/types"
)

// Genesis is a checked genesis file, with its defaults filled in.
type Genesis struct {
	// Doc has no validators if the application supplies them in InitChain.
	Doc    *types.GenesisDoc
	Params Params
}

// genesisFile is the union of CometBFT's layout and the Cosmos SDK's.
type genesisFile struct {
	GenesisTime     time.Time                `json:"genesis_time"`
	ChainID         string                   `json:"chain_id"`
	InitialHeight   int64                    `json:"initial_height"`
	ConsensusParams *types.ConsensusParams   `json:"consensus_params,omitempty"`
	Validators      []types.GenesisValidator `json:"validators,omitempty"`
	Consensus       *sdkConsensus            `json:"consensus,omitempty"`
	AppHash         json.RawMessage          `json:"app_hash"`
	AppState        json.RawMessage          `json:"app_state,omitempty"`
	LinSBFT         json.RawMessage          `json:"linsbft,omitempty"`
}

type sdkConsensus struct {
	Params     *types.ConsensusParams   `json:"params"`
	Validators []types.GenesisValidator `json:"validators"`
}

// LoadGenesis reads a genesis file of at most 2 GiB, in CometBFT's layout or
// the Cosmos SDK's. Doc.AppState holds the bytes of app_state as they stand in
// the file. A missing genesis_time is the Unix epoch: CometBFT takes the local
// clock, which gives each node a different first block.
func LoadGenesis(path string) (*Genesis, error) {
	text, err := readJSON(path, maxGenesisBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("no genesis file; check --home, or make a new chain with `linsbft init`: %w", err)
	}
	if err != nil {
		return nil, err
	}
	genesis, err := parseGenesis(text)
	return genesis, at(path, err)
}

func parseGenesis(text []byte) (*Genesis, error) {
	var file genesisFile
	if err := (jsonDecoder{}).decode("", text, &file); err != nil {
		return nil, err
	}
	params, err := parseParams(file.LinSBFT)
	if err != nil {
		return nil, err
	}
	doc, err := file.doc()
	if err != nil {
		return nil, err
	}
	return &Genesis{Doc: doc, Params: params}, nil
}

func (f *genesisFile) doc() (*types.GenesisDoc, error) {
	doc := &types.GenesisDoc{
		GenesisTime:     f.GenesisTime,
		ChainID:         f.ChainID,
		InitialHeight:   f.InitialHeight,
		ConsensusParams: f.ConsensusParams,
		Validators:      f.Validators,
		AppState:        f.AppState,
	}
	if doc.GenesisTime.IsZero() {
		doc.GenesisTime = time.Unix(0, 0).UTC()
	}
	paramsPlace, validatorsPlace := "consensus_params", "validators"
	if f.Consensus != nil {
		if f.ConsensusParams != nil || len(f.Validators) > 0 {
			return nil, errors.New("the file has the Cosmos SDK's `consensus` section and also CometBFT's " +
				"`consensus_params` or `validators`; keep one of the two layouts")
		}
		doc.ConsensusParams, doc.Validators = f.Consensus.Params, f.Consensus.Validators
		paramsPlace, validatorsPlace = "consensus.params", "consensus.validators"
	}
	if err := f.decodeAppHash(doc); err != nil {
		return nil, err
	}
	if doc.ConsensusParams != nil {
		if err := doc.ConsensusParams.ValidateBasic(); err != nil {
			return nil, at(paramsPlace, err)
		}
	}
	if err := checkValidators(validatorsPlace, doc.Validators); err != nil {
		return nil, err
	}
	return doc, doc.ValidateAndComplete()
}

// decodeAppHash follows the layout: CometBFT writes hex, and the SDK base64.
func (f *genesisFile) decodeAppHash(doc *types.GenesisDoc) error {
	switch {
	case f.AppHash == nil:
		return nil
	case f.Consensus != nil:
		return jsonDecoder{}.decode("app_hash (base64)", f.AppHash, (*[]byte)(&doc.AppHash))
	default:
		return jsonDecoder{}.decode("app_hash (hex)", f.AppHash, &doc.AppHash)
	}
}

// checkValidators refuses the lists on which CometBFT's validator set panics.
func checkValidators(place string, validators []types.GenesisValidator) error {
	if len(validators) > types.MaxVotesCount {
		return fmt.Errorf("%s: there are %d, and the limit is %d", place, len(validators), types.MaxVotesCount)
	}
	firstUse := make(map[string]int)
	var totalPower int64
	for i, validator := range validators {
		if err := checkPubKey(validator.PubKey); err != nil {
			return fmt.Errorf("%s[%d].pub_key: %w", place, i, err)
		}
		address := validator.PubKey.Address()
		if len(validator.Address) > 0 && !bytes.Equal(validator.Address, address) {
			return fmt.Errorf("%s[%d].address: it is %.40s, but the key's address is %s", place, i, validator.Address.String(), address)
		}
		if first, repeated := firstUse[string(address)]; repeated {
			return fmt.Errorf("%s[%d].pub_key: %s[%d] has the same key", place, i, place, first)
		}
		firstUse[string(address)] = i
		if validator.Power < 1 || validator.Power > types.MaxTotalVotingPower-totalPower {
			return fmt.Errorf("%s[%d].power: it is %d, but each must be positive and their sum at most %d",
				place, i, validator.Power, types.MaxTotalVotingPower)
		}
		totalPower += validator.Power
	}
	return nil
}

func checkPubKey(key crypto.PubKey) error {
	if key == nil {
		return errors.New("the key is missing")
	}
	encoded, err := cryptoenc.PubKeyToProto(key)
	if err != nil {
		return err
	}
	// Decoding is where CometBFT checks the length.
	_, err = cryptoenc.PubKeyFromProto(encoded)
	return err
}

// Save writes the genesis to path in CometBFT's layout, replacing any file there.
// It reformats the application's state, as CometBFT does when it saves.
func (g *Genesis) Save(path string) error {
	section, err := cmtjson.Marshal(g.Params)
	if err != nil {
		return err
	}
	appHash, err := cmtjson.Marshal(g.Doc.AppHash)
	if err != nil {
		return err
	}
	text, err := cmtjson.MarshalIndent(genesisFile{
		GenesisTime:     g.Doc.GenesisTime,
		ChainID:         g.Doc.ChainID,
		InitialHeight:   g.Doc.InitialHeight,
		ConsensusParams: g.Doc.ConsensusParams,
		Validators:      g.Doc.Validators,
		AppHash:         appHash,
		AppState:        g.Doc.AppState,
		LinSBFT:         section,
	}, "", "  ")
	if err != nil {
		return err
	}
	if _, err := parseGenesis(text); err != nil {
		return fmt.Errorf("not writing %s: %w", path, err)
	}
	return writeFile(path, append(text, '\n'), publicFile)
}
