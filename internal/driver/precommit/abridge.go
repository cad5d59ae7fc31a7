package precommit

import (
	"bytes"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

// leastAbridged is the smallest commit in which the bytes saved are worth the chance of a fetch.
const leastAbridged = 8

// omitted stands for a signature that the receiver has. It takes 6 bytes in place of about 105,
// and no valid commit holds it.
func omitted() cmtproto.CommitSig {
	return cmtproto.CommitSig{BlockIdFlag: cmtproto.BlockIDFlagCommit, Timestamp: time.Unix(0, 0)}
}

func isOmitted(sig cmtproto.CommitSig) bool {
	return sig.BlockIdFlag == cmtproto.BlockIDFlagCommit && len(sig.Signature) == 0
}

func sameRound(last *cmtproto.Commit, known *types.ExtendedCommit) bool {
	return last != nil && known != nil && last.Height == known.Height && last.Round == known.Round && len(last.Signatures) == known.Size()
}

// Abridge leaves out of a block's last commit what a commit that was broadcast holds, and reports whether
// there was any. The leader's own signature stays, since it may have added that to the commit it was sent.
func Abridge(last *cmtproto.Commit, broadcast *types.ExtendedCommit, leader []byte) (abridged bool) {
	if !sameRound(last, broadcast) || broadcast.Size() < leastAbridged {
		return false
	}
	for i, sig := range broadcast.ExtendedSignatures {
		if sig.BlockIDFlag == types.BlockIDFlagCommit && bytes.Equal(sig.Signature, last.Signatures[i].Signature) &&
			!bytes.Equal(sig.ValidatorAddress, leader) {
			last.Signatures[i], abridged = omitted(), true
		}
	}
	return abridged
}

// IsAbridged reports whether [Abridge] has left anything out of a commit.
func IsAbridged(last *cmtproto.Commit) bool {
	for _, sig := range last.GetSignatures() {
		if isOmitted(sig) {
			return true
		}
	}
	return false
}

// Restore undoes [Abridge] from this node's commit. If that differs from the leader's,
// so does the result, which the payload's hash then shows.
func Restore(last *cmtproto.Commit, own *types.ExtendedCommit) {
	if !sameRound(last, own) {
		return
	}
	for i, sig := range last.Signatures {
		if isOmitted(sig) {
			last.Signatures[i] = *own.ExtendedSignatures[i].CommitSig.ToProto()
		}
	}
}
