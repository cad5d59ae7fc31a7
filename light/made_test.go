package light_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	results "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/consensus"
	ours "github.com/linsbft/linsbft/crypto"
	driven "github.com/linsbft/linsbft/internal/driver/chain"
	"github.com/linsbft/linsbft/internal/driver/origin"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/light"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// answers is a server that knows some routes. It lists headers from the blocks that it knows.
type answers map[string]json.RawMessage

func (a answers) serve(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		route, query := r.RequestURI, r.URL.Query()
		switch r.URL.Path {
		case "/validators":
			route = "/validators?height=" + query.Get("height")
		case "/blockchain":
			route = "/block?height=" + query.Get("maxHeight")
		}
		result, known := a[route]
		if !known {
			fmt.Fprint(w, `{"error":{"message":"pruned"}}`)
			return
		}
		var block struct{ Block json.RawMessage }
		if r.URL.Path == "/blockchain" && json.Unmarshal(result, &block) == nil {
			result = fmt.Appendf(nil, `{"block_metas":[%s]}`, block.Block)
		}
		fmt.Fprintf(w, `{"result":%s}`, result)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

// made is a chain that the test signs itself, with any of the keys. Validator i has seat i.
type made struct {
	t       *testing.T
	genesis *light.Genesis
	keys    []crypto.PrivKey
	answers answers
	blocks  []*types.Block
	epoch   *consensus.Epoch
}

// oldGenesis is what a file without `voting` gives.
func oldGenesis(mode home.Mode) home.Params {
	params := home.DefaultParams(mode)
	params.Voting, params.Certificates, params.LeaderWeighting = "", "", home.WeightEven
	return params
}

// makeChain takes powers in falling order.
func makeChain(t *testing.T, params home.Params, powers ...int64) *made {
	m := &made{t: t, answers: answers{}}
	for i := range powers {
		m.keys = append(m.keys, ed25519.GenPrivKeyFromSecret([]byte{byte(i)}))
	}
	slices.SortFunc(m.keys, func(a, b crypto.PrivKey) int { return slices.Compare(a.PubKey().Address(), b.PubKey().Address()) })
	doc := &types.GenesisDoc{ChainID: "made", InitialHeight: 1, GenesisTime: time.Unix(1_700_000_000, 0).UTC()}
	for i, key := range m.keys {
		doc.Validators = append(doc.Validators, types.GenesisValidator{PubKey: key.PubKey(), Power: powers[i]})
	}
	m.genesis = &light.Genesis{Doc: doc, Params: params}
	return m.addBlock(powers...)
}

func (m *made) set(format string, number int64, result any) {
	m.answers[fmt.Sprintf(format, number)] = must(cmtjson.Marshal(result))
}

func (m *made) committee(powers []int64) (members []*pb.Member) {
	for i, power := range powers {
		key := m.keys[i].PubKey()
		members = append(members, &pb.Member{Address: key.Address(), KeyType: key.Type(), Key: key.Bytes(), Power: power})
	}
	return members
}

// addBlock adds a CometBFT block whose validators have these powers.
func (m *made) addBlock(powers ...int64) *made {
	var validators []*types.Validator
	for i, power := range powers {
		validators = append(validators, types.NewValidator(m.keys[i].PubKey(), power))
	}
	set, height := types.NewValidatorSet(validators), int64(len(m.blocks)+1)
	block := types.MakeBlock(height, types.Txs{types.Tx(strconv.Itoa(len(m.blocks)))}, &types.Commit{}, nil)
	block.Version.Block, block.ChainID, block.Time = version.BlockProtocol, "made", m.genesis.Doc.GenesisTime
	block.ValidatorsHash, block.ProposerAddress = set.Hash(), set.Proposer.Address
	if height > 1 {
		block.LastBlockID = m.blockID(height - 1)
	}
	m.blocks = append(m.blocks, block)
	m.set("/block?height=%d", height, results.ResultBlock{Block: block})
	m.set("/validators?height=%d", height, results.ResultValidators{Validators: set.Validators, Total: set.Size()})
	return m
}

func (m *made) blockID(height int64) types.BlockID {
	return types.BlockID{Hash: m.blocks[height-1].Hash(), PartSetHeader: types.PartSetHeader{Total: 1, Hash: appHash(0)}}
}

// begin opens epoch 1, in version 1 if rules is nil. The powers need not be the true ones.
func (m *made) begin(rules *pb.Rules, powers ...int64) *made {
	seed := origin.Seed("made", m.genesis.Params.String(), nil)
	return m.open(consensus.OriginUnder(rules, m.committee(powers), 0, m.genesis.Doc.GenesisTime.UnixNano(), seed))
}

func (m *made) open(record *pb.EpochRecord) *made {
	params := m.genesis.Params
	var err error
	m.epoch, err = consensus.NewEpoch(consensus.Chain{
		ID: "made", FaultModel: consensus.FaultModel(params.FaultModel), Scheme: consensus.BLS{Curve: ours.Curve(params.Curve)},
	}, record)
	require.NoError(m.t, err)
	m.set("/epoch?number=%d", int64(m.epoch.Number()), rpcresult.Epoch{Record: must(record.Marshal())})
	return m
}

// sign proves a header final with some seats' signatures, by the given powers or else the opening ones.
func (m *made) sign(header *pb.Header, powers []int64, seats []int) *pb.FinalityProof {
	header.Version, header.Epoch, header.Height = m.epoch.Version(), m.epoch.Number(), m.epoch.Opening().Height+1
	child := &pb.Header{Version: header.Version, Epoch: header.Epoch, Height: header.Height + 1, ParentHash: consensus.HashHeader(header)}
	if powers != nil {
		child.PowersHash = powersHash(powers)
	}
	c := &pb.Certificate{Epoch: child.Epoch, Height: child.Height, BlockHash: consensus.HashHeader(child)}
	for _, seat := range seats {
		c.Listed = append(c.Listed, &pb.SeatSignature{Seat: uint32(seat), Signature: must(m.keys[seat].Sign(m.epoch.VoteBytes(c.Height, 0, c.BlockHash)))})
	}
	return &pb.FinalityProof{Header: header, Child: child, Certificate: c, Powers: &pb.ProofPowers{Current: powers}}
}

// prove makes the latest block final.
func (m *made) prove(powers []int64, seats ...int) *made {
	block := m.blocks[len(m.blocks)-1]
	payload, err := driven.PayloadOf(block, m.genesis.Params.Mode == home.Compatible)
	require.NoError(m.t, err)
	proof := m.sign(&pb.Header{PayloadHeight: block.Height, PayloadHash: payload.Hash}, powers, seats)
	m.set("/finality_proof?height=%d", block.Height, rpcresult.FinalityProof{Proof: must(proof.Marshal())})
	return m
}

// handOver closes the epoch after the latest block.
func (m *made) handOver(rules *pb.Rules, powers []int64, seats ...int) *made {
	closing := &pb.Header{PayloadHeight: int64(len(m.blocks)), NextCommittee: m.committee(powers), NextRules: rules}
	return m.open(&pb.EpochRecord{Opening: m.sign(closing, nil, seats)})
}

func (m *made) announceKey(key []byte, seats ...int) *made {
	return m.open(&pb.EpochRecord{Opening: m.epoch.Record().Opening, Key: m.sign(&pb.Header{GroupKey: key}, nil, seats)})
}

func (m *made) commitFirst(round int32, seats ...int) *made {
	commit := &types.Commit{
		Height: 1, Round: round, BlockID: m.blockID(1), Signatures: slices.Repeat([]types.CommitSig{types.NewCommitSigAbsent()}, len(m.keys)),
	}
	for _, seat := range seats {
		vote := &types.Vote{Type: cmtproto.PrecommitType, Height: 1, Round: round, BlockID: commit.BlockID, ValidatorAddress: m.keys[seat].PubKey().Address()}
		vote.Signature = must(m.keys[seat].Sign(types.VoteSignBytes("made", vote.ToProto())))
		commit.Signatures[seat] = vote.CommitSig()
	}
	m.set("/commit?height=%d", 1, results.NewResultCommit(nil, commit, true))
	return m
}

func (m *made) trustLatest() light.Trust {
	return light.Trust{Height: int64(len(m.blocks)), Hash: m.blocks[len(m.blocks)-1].Hash()}
}

func (m *made) verifyLatest(trust light.Trust, before ...string) (*light.Block, error) {
	client, err := light.New(m.t.Context(), light.Config{Genesis: m.genesis, Servers: append(before, m.answers.serve(m.t)), Trust: trust})
	if err != nil {
		return nil, err
	}
	return client.Verify(m.t.Context(), int64(len(m.blocks)))
}
