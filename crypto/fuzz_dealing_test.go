package crypto

import (
	"bytes"
	"slices"
	"testing"

	"github.com/drand/kyber"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/crypto/internal/band"
	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/proof"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// Changed bytes never pass a dealing's proofs. So the fuzzer writes a script of
// edits, and a dealer that knows its secrets makes them and proves the result.
// An edit is three bytes: its kind, its place and its value.
const (
	editShift     = iota // adds to one encrypted share
	editSwap             // exchanges two encrypted shares
	editRow              // commits to another value in one row
	editRedeal           // the same, and mends the shares to match
	editEphemeral        // uses another ephemeral key, and leaves the shares
	editFlip             // changes a byte of the finished message
	editResize           // cuts or extends one of its fields
	editKinds

	maxEdits = 6
)

// fate is what becomes of a dealing.
type fate int

const (
	refused fate = iota
	disqualified
	stands
)

// forger is seat 0 of a chain in its dealing phase, editing its dealing.
type forger struct {
	*attempt
	dealer  int
	values  []kyber.Scalar
	ciphers []kyber.Scalar
	columns []int // of the ciphers
	message cryptov1.Dealing
}

func newForger(t *testing.T, sender *DKG) *forger {
	a, g2 := sender.attempt, sender.attempt.curve.G2()
	f := &forger{attempt: a, dealer: sender.member.position}
	unwrap(t, sender.Outgoing(), &f.message)
	entropy := sender.member.entropy.Ints(int(a.number), int(a.phase))
	for _, row := range a.run(f.dealer) {
		f.values = append(f.values, entropy.Label("value").Ints(row).Scalar(g2))
	}
	for encoded := range slices.Chunk(f.message.Shares, curve.ScalarBytes) {
		f.ciphers = append(f.ciphers, g2.Scalar().SetBytes(encoded))
	}
	for _, recipient := range a.recipients(a.run(f.dealer)) {
		f.columns = append(f.columns, sequence(a.firstColumn[recipient+1])[a.firstColumn[recipient]:]...)
	}
	return f
}

func (f *forger) editSecrets(kind, place, value int) {
	g2 := f.curve.G2()
	by, share := g2.Scalar().SetInt64(int64(int8(value))), place%len(f.ciphers)
	switch kind {
	case editShift:
		f.ciphers[share].Add(f.ciphers[share], by)
	case editSwap:
		other := value % len(f.ciphers)
		f.ciphers[share], f.ciphers[other] = f.ciphers[other], f.ciphers[share]
	case editRow, editRedeal:
		i := place % len(f.values)
		f.values[i].Add(f.values[i], by)
		copy(f.message.Commitments[i*curve.G2Bytes:], curve.Encode(f.curve.Commit(f.values[i])))
		for j, column := range f.columns {
			if row := f.run(f.dealer)[i]; kind == editRedeal && f.matrix.Shape().Covers(row, column) {
				f.ciphers[j].Add(f.ciphers[j], g2.Scalar().Mul(by, f.matrix.Entry(row, column)))
			}
		}
	case editEphemeral:
		published := deriveKeyPair(transcript.New("forged").Ints(value)).publish(f.scope("ephemeral", f.dealer))
		f.message.EphemeralKey, f.message.EphemeralProof = published.Key, published.Proof
	}
}

func (f *forger) editBytes(kind, place, value int) {
	m := &f.message
	fields := []*[]byte{&m.Shares, &m.Commitments, &m.CommitmentsProof, &m.EphemeralKey, &m.EphemeralProof}
	field := fields[value%len(fields)]
	switch {
	case kind == editFlip && len(*field) > 0:
		(*field)[place*len(*field)/256] ^= byte(value) | 0x80
	case kind == editResize:
		*field = slices.Concat(*field, *field)[:place*len(*field)/128]
	}
}

func (f *forger) forge(script []byte) []byte {
	each := func(edit func(kind, place, value int)) {
		for i := 0; i+3 <= min(len(script), 3*maxEdits); i += 3 {
			edit(int(script[i])%editKinds, int(script[i+1]), int(script[i+2]))
		}
	}
	each(f.editSecrets)
	f.message.Shares = nil
	for _, cipher := range f.ciphers {
		f.message.Shares = append(f.message.Shares, curve.Encode(cipher)...)
	}
	g2 := f.curve.G2()
	scope, weights := f.knowledge(f.dealer, f.message.Commitments)
	folded := curve.Dot(g2, weights, f.values)
	f.message.CommitmentsProof = proof.Prove(g2, scope, folded, proof.Key(g2, g2.Point().Mul(folded, nil)))
	each(f.editBytes)
	return f.seal(&f.message)
}

// wronged compares a member's shares with the dealer's values, one by one.
func (f *forger) wronged(m *member, a *attempt) bool {
	_, openings := m.openShares(a)
	for _, opened := range openings {
		for i, share := range opened.shares {
			entries, values := band.Column(a.matrix, a.firstColumn[m.position]+i, opened.dealt.run, f.values)
			if !share.Equal(curve.Dot(a.curve.G2(), entries, values)) {
				return true
			}
		}
	}
	return false
}

// tryDealing requires that exactly the wronged members complain of a forged
// dealing, and that any one complaint convinces everyone.
func tryDealing(t *testing.T, c *chain, script []byte) fate {
	f, dkg := newForger(t, c.members[0]), fork(c.members[0])
	body := f.forge(script)
	dkg.Apply(c.now(), []Contribution{{Seat: 0, Body: body}})
	if dkg.attempt.dealings[f.dealer] == nil {
		require.False(t, bytes.Equal(body, c.members[0].Outgoing()), "an honest dealing was refused")
		return refused
	}
	outcome := stands
	for _, recipient := range c.members {
		m, a := recipient.member, fork(dkg).attempt
		wronged, verdict := f.wronged(m, a), m.verdict(a, m.entropy)
		require.Equal(t, wronged, len(verdict.Complaints) == 1, "position %d", m.position)
		require.NoError(t, a.receiveVerdict(m.position, marshal(verdict)))
		require.Equal(t, wronged, a.dealings[f.dealer] == nil)
		if wronged {
			outcome = disqualified
		}
	}
	return outcome
}

func dealingChains(tb testing.TB) []*chain {
	chains := []*chain{
		newChain(tb, epochConfig(BN256, Exact, 4, 1)),
		newChain(tb, epochConfig(BN254, Sparse, 4, 1)),
		unevenChain(tb),
		newChain(tb, weightedConfig(tb, BN254, []int64{40, 30, 20, 1}, 4)),
	}
	for _, c := range chains {
		c.runTo("dealing")
	}
	return chains
}

var dealingScripts = []struct {
	script []byte
	want   fate
}{
	{nil, stands},
	{[]byte{editRedeal, 1, 5}, stands},
	{[]byte{editShift, 0, 1, editShift, 1, 0xff}, disqualified},
	{[]byte{editSwap, 0, 1}, disqualified},
	{[]byte{editRow, 0, 1}, disqualified},
	{[]byte{editEphemeral, 0, 0}, disqualified},
	{[]byte{editFlip, 255, 0}, disqualified},
	{[]byte{editFlip, 100, 1}, refused},
	{[]byte{editResize, 64, 0}, refused},
}

func TestDealingScriptsReachEveryFate(t *testing.T) {
	t.Parallel()
	for i, c := range dealingChains(t) {
		for _, seed := range dealingScripts {
			require.Equal(t, seed.want, tryDealing(t, c, seed.script), "chain %d, script %v", i, seed.script)
		}
	}
}

func FuzzDealingContribution(f *testing.F) {
	shortenMinimizing(f)
	chains := dealingChains(f)
	for i, seed := range dealingScripts {
		f.Add(uint8(i), seed.script)
	}
	f.Fuzz(func(t *testing.T, choice uint8, script []byte) {
		tryDealing(t, chains[int(choice)%len(chains)], script)
	})
}
