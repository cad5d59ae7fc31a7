package store

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

func voteAt(height uint64) *nodepb.JournalRecord {
	record := &nodepb.JournalRecord{
		Voted:  []*pb.Block{{Header: &pb.Header{Height: height}}},
		Voting: &pb.VotingState{Height: height, Current: &pb.HeightVotes{BlockHash: []byte{byte(height)}}},
	}
	if height == 1 {
		record.Voting.Current.Round = 7 // must not leak into later states, which leave it zero
	}
	return record
}

var owner = bytes.Repeat([]byte{7}, ownerBytes)

func openJournal(t testing.TB, path string) (*Journal, JournalContent) {
	content, err := ReadJournal(path)
	require.NoError(t, err)
	journal, err := CreateJournal(path, owner, content.JournalRecord)
	require.NoError(t, err)
	return journal, content
}

// writtenJournal returns a journal of three votes, and its length before the last.
func writtenJournal(t testing.TB) (content []byte, beforeLast int) {
	path := filepath.Join(t.TempDir(), "journal")
	journal, first := openJournal(t, path)
	require.Nil(t, first.Voting)
	for height := uint64(1); height <= 3; height++ {
		beforeLast = int(journal.Size())
		require.NoError(t, journal.Append(voteAt(height)))
	}
	require.NoError(t, journal.Close())
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode())
	content, err = os.ReadFile(path)
	require.NoError(t, err)
	return content, beforeLast
}

func TestATornLastRecordIsDropped(t *testing.T) {
	content, beforeLast := writtenJournal(t)
	whole := len(content) - saltBytes
	for length := beforeLast; length <= len(content); length++ {
		// A crash leaves the file short, or full length with zeros where the write did not land.
		zeroed := append(bytes.Clone(content[:length]), make([]byte, len(content)-length)...)
		for _, torn := range [][]byte{content[:length], zeroed} {
			want := uint64(2)
			if bytes.HasPrefix(torn, content[:whole]) {
				want = 3
			}
			merged, err := parseJournal(torn)
			require.NoError(t, err, "length %d", length)
			require.Equal(t, voteAt(want).Voting, merged.Voting, "length %d", length)
			require.Len(t, merged.Voted, int(want))
		}
	}
}

func TestAnyDamageIsNamedOrHarmless(t *testing.T) {
	content, _ := writtenJournal(t)
	named := 0
	for i := range content {
		damaged := bytes.Clone(content)
		damaged[i] ^= 0x10
		if merged, err := parseJournal(damaged); err == nil {
			require.Equal(t, voteAt(3).Voting, merged.Voting, "byte %d", i)
		} else {
			require.ErrorIs(t, err, ErrDamaged, "byte %d", i)
			named++
		}
	}
	require.Equal(t, len(content)-4*saltBytes, named, "only the seals can be damaged without loss")
}

func TestReopeningKeepsTheStateAndGoesOn(t *testing.T) {
	content, _ := writtenJournal(t)
	path := filepath.Join(t.TempDir(), "journal")
	require.NoError(t, os.WriteFile(path, append(content, "torn"...), 0o600))
	journal, merged := openJournal(t, path)
	require.Equal(t, voteAt(3).Voting, merged.Voting)
	require.NoError(t, journal.Append(voteAt(4)))
	require.NoError(t, journal.Close())
	require.Error(t, journal.Append(voteAt(5)), "a failed write must show")

	merged, err := ReadJournal(path)
	require.NoError(t, err)
	require.Equal(t, voteAt(4).Voting, merged.Voting)
	require.Len(t, merged.Voted, 4)
	require.Equal(t, owner, merged.Owner)
}

func FuzzJournal(f *testing.F) {
	content, beforeLast := writtenJournal(f)
	f.Add(content)
	f.Add(content[:beforeLast+5])
	f.Fuzz(func(t *testing.T, data []byte) {
		if merged, err := parseJournal(data); err == nil {
			require.LessOrEqual(t, merged.Size(), len(data))
		}
	})
}

func TestVersion1IsReadAndRewrittenWithItsOwner(t *testing.T) {
	// Votes at heights 1 and 2, as release cf70e8f wrote them.
	path := filepath.Join(t.TempDir(), "journal")
	old, err := os.ReadFile("testdata/journal-v1")
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, old, 0o600))
	want := &nodepb.JournalRecord{Voted: append(voteAt(1).Voted, voteAt(2).Voted...), Voting: voteAt(2).Voting}

	journal, content := openJournal(t, path)
	require.Equal(t, JournalContent{JournalRecord: want}, content)
	require.NoError(t, journal.Close())
	content, err = ReadJournal(path)
	require.NoError(t, err)
	require.Equal(t, JournalContent{JournalRecord: want, Owner: owner}, content)
}

func TestALaterVersionIsRefused(t *testing.T) {
	content, _ := writtenJournal(t)
	content[len(journalMagic)+3] = journalVersion + 1
	sumAt := len(journalMagic) + 4 + ownerBytes + saltBytes
	binary.BigEndian.PutUint32(content[sumAt:], crc32.Checksum(content[:sumAt], castagnoli))
	_, err := parseJournal(content)
	require.ErrorContains(t, err, "format version 3")
}
