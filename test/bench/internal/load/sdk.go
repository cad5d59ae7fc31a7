package load

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"os/exec"
	"strconv"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/types"
)

const (
	// SDKHolders is so many that none has two sends in flight. Without a recheck, the SDK would refuse the second.
	SDKHolders = 9600
	sendGas    = 200_000
	sdkChainID = "bench-sdk"
)

// Sends is the load for test/sdkchain: bank sends, which that program signs.
type Sends struct {
	program string
	signed  [][]byte
	numbers map[string]int
}

// NewSends returns a load of count sends. It is the same in every run.
func NewSends(ctx context.Context, program string, count int) (*Sends, error) {
	s := &Sends{program: program, numbers: make(map[string]int, count)}
	lines, err := s.ask(ctx, nil, "sends", "--count", strconv.Itoa(count), "--gas", strconv.Itoa(sendGas), "--chain-id", sdkChainID)
	if err != nil {
		return nil, err
	}
	for line := range bytes.FieldsSeq(lines) {
		tx, err := base64.StdEncoding.AppendDecode(nil, line)
		if err != nil {
			return nil, fmt.Errorf("send %d of %s: %w", len(s.signed), program, err)
		}
		s.numbers[string(tx)] = len(s.signed)
		s.signed = append(s.signed, tx)
	}
	return s, nil
}

func (s *Sends) ask(ctx context.Context, input []byte, args ...string) ([]byte, error) {
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, s.program, append([]string{"load", "--holders", strconv.Itoa(SDKHolders)}, args...)...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &complaint
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %.400s", cmd, err, complaint.Bytes())
	}
	return output, nil
}

// Prepare puts the validators and the holders into the application's genesis.
func (s *Sends) Prepare(doc *types.GenesisDoc, blockTxs int) error {
	doc.ChainID = sdkChainID
	if blockTxs > 0 {
		doc.ConsensusParams.Block.MaxGas = int64(blockTxs) * sendGas
	}
	validators, err := cmtjson.Marshal(doc.Validators)
	if err != nil {
		return err
	}
	doc.AppState, err = s.ask(context.Background(), validators, "app-state")
	return err
}

// Tx returns the send with a number, or nil past the last.
func (s *Sends) Tx(number int) []byte {
	if number >= len(s.signed) {
		return nil
	}
	return s.signed[number]
}

// Number undoes Tx.
func (s *Sends) Number(tx []byte) (int, bool) {
	number, ok := s.numbers[string(tx)]
	return number, ok
}

// CanFail is true: a send with the wrong sequence stays in its block.
func (*Sends) CanFail() bool { return true }
