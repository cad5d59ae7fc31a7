package cometwal

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/privval"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

const height = 5

var self = slices.Repeat([]byte{1}, 20)

func record(t testing.TB, m *cmtcons.WALMessage) []byte {
	data, err := (&cmtcons.TimedWALMessage{Msg: m}).Marshal()
	require.NoError(t, err)
	header := binary.BigEndian.AppendUint32(nil, crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)))
	return append(binary.BigEndian.AppendUint32(header, uint32(len(data))), data...)
}

func message(t testing.TB, m cmtcons.Message) []byte {
	return record(t, &cmtcons.WALMessage{Sum: &cmtcons.WALMessage_MsgInfo{MsgInfo: &cmtcons.MsgInfo{Msg: m}}})
}

func precommit(t testing.TB, address []byte, round int32, id types.BlockID) []byte {
	vote := &cmtproto.Vote{Type: cmtproto.PrecommitType, Height: height, Round: round, BlockID: id.ToProto(), ValidatorAddress: address}
	return message(t, cmtcons.Message{Sum: &cmtcons.Message_Vote{Vote: &cmtcons.Vote{Vote: vote}}})
}

// logged returns the start of the height, and a block's id and only part.
func logged(t testing.TB) (start []byte, id types.BlockID, part []byte) {
	block := types.MakeBlock(height, types.Txs{[]byte("a=1")}, &types.Commit{}, nil)
	block.ProposerAddress, block.ValidatorsHash = self, slices.Repeat([]byte{2}, 32)
	parts, err := block.MakePartSet(types.BlockPartSizeBytes)
	require.NoError(t, err)
	encoded, err := parts.GetPart(0).ToProto()
	require.NoError(t, err)
	return record(t, &cmtcons.WALMessage{Sum: &cmtcons.WALMessage_EndHeight{EndHeight: &cmtcons.EndHeight{Height: height - 1}}}),
		types.BlockID{Hash: block.Hash(), PartSetHeader: parts.Header()},
		message(t, cmtcons.Message{Sum: &cmtcons.Message_BlockPart{BlockPart: &cmtcons.BlockPart{Height: height, Part: *encoded}}})
}

// findAfterPrevote writes a log, oldest file first, for a key whose last act was a prevote in round 2.
func findAfterPrevote(t testing.TB, dir string, older, head []byte) (Lock, error) {
	path := filepath.Join(dir, "wal")
	require.NoError(t, os.WriteFile(path+".000", older, 0o600))
	require.NoError(t, os.WriteFile(path, head, 0o600))
	return FindLock(path, privval.FilePVLastSignState{Height: height, Round: 2, Step: 2}, self, false)
}

func TestALockFromAnEarlierRoundIsFound(t *testing.T) {
	start, id, part := logged(t)
	locked := slices.Concat(start, part, precommit(t, self, 0, id))
	lock, err := findAfterPrevote(t, t.TempDir(), locked, slices.Concat(precommit(t, self, 1, types.BlockID{}), part[:20]))
	require.NoError(t, err)
	require.Equal(t, id, lock.ID)
	require.Equal(t, id.Hash, lock.Block.Hash())
}

func TestAnotherValidatorsPrecommitIsNoLock(t *testing.T) {
	start, id, _ := logged(t)
	lock, err := findAfterPrevote(t, t.TempDir(), nil, slices.Concat(start, precommit(t, []byte("other"), 0, id)))
	require.NoError(t, err)
	require.Zero(t, lock)
}

func TestAnIncompleteLogIsAnError(t *testing.T) {
	start, _, part := logged(t)
	_, err := findAfterPrevote(t, t.TempDir(), nil, part)
	require.ErrorContains(t, err, "does not reach back")
	part[12] ^= 1
	_, err = findAfterPrevote(t, t.TempDir(), nil, slices.Concat(start, part))
	require.ErrorContains(t, err, "damaged")
}

func FuzzLog(f *testing.F) {
	start, id, part := logged(f)
	f.Add(slices.Concat(start, part), precommit(f, self, 0, id)[8:])
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, raw, content []byte) {
		// The second input gets a good checksum, so that it reaches the decoder.
		header := binary.BigEndian.AppendUint32(nil, crc32.Checksum(content, crc32.MakeTable(crc32.Castagnoli)))
		framed := append(binary.BigEndian.AppendUint32(header, uint32(len(content))), content...)
		if lock, err := findAfterPrevote(t, dir, raw, framed); err == nil && lock.Block != nil {
			require.Equal(t, lock.ID.Hash, lock.Block.Hash())
		}
	})
}
