package crypto

import (
	"fmt"
	"slices"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/band"
	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/proof"
	"github.com/linsbft/linsbft/crypto/internal/transcript"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// dealing is a well-formed dealing whose proofs hold. Its shares may be bad.
type dealing struct {
	dealer       int
	run          []int
	commitments  []kyber.Point // one for each row of the run
	ephemeralKey kyber.Point
	// ciphers holds the encrypted shares by the recipient's position.
	ciphers map[int][]kyber.Scalar
	// digest covers the whole message, its dealer and its attempt.
	digest transcript.Transcript
}

// entropy weighs a member's shares when everyone checks them. It changes with the
// dealing, so the dealer cannot make errors that cancel.
func (d *dealing) entropy(recipient int) transcript.Transcript { return d.digest.Ints(recipient) }

// recipients returns the members of a run's checking group that have a key.
func (a *attempt) recipients(run []int) []int {
	return slices.DeleteFunc(a.checkingGroup(run), func(position int) bool {
		return a.keys[position] == nil
	})
}

// pads returns the one-time pads of a recipient's shares, from the outcome of
// the key exchange.
func (a *attempt) pads(dealer, recipient int, shared kyber.Point) []kyber.Scalar {
	source := a.scope("pad", dealer, recipient).Bytes(curve.Encode(shared))
	if !a.weighted() {
		return []kyber.Scalar{source.Scalar(a.curve.G2())}
	}
	pads := make([]kyber.Scalar, a.held(recipient))
	for i := range pads {
		pads[i] = source.Ints(i).Scalar(a.curve.G2())
	}
	return pads
}

// knowledge returns the scope and weights that fold a dealer's commitments into
// one key. The weights depend on the commitments, so knowing that key's secret
// means knowing them all, and no dealer can cancel another's contribution.
func (a *attempt) knowledge(dealer int, commitments []byte) (transcript.Transcript, []kyber.Scalar) {
	scope := a.scope("commitments", dealer).Bytes(commitments)
	return scope, scope.Label("weights").Weights(a.curve.G2(), len(commitments)/curve.G2Bytes)
}

// deal makes a dealer's message from secret entropy.
func (a *attempt) deal(dealer int, entropy transcript.Transcript) *cryptov1.Dealing {
	g2 := a.curve.G2()
	message := &cryptov1.Dealing{}
	run := a.run(dealer)
	values := make([]kyber.Scalar, len(run))
	for i, row := range run {
		values[i] = entropy.Label("value").Ints(row).Scalar(g2)
		message.Commitments = append(message.Commitments, curve.Encode(a.curve.Commit(values[i]))...)
	}
	scope, weights := a.knowledge(dealer, message.Commitments)
	folded := curve.Dot(g2, weights, values)
	message.CommitmentsProof = proof.Prove(g2, scope, folded, proof.Key(g2, g2.Point().Mul(folded, nil)))

	ephemeral := deriveKeyPair(entropy.Label("ephemeral"))
	published := ephemeral.publish(a.scope("ephemeral", dealer))
	message.EphemeralKey, message.EphemeralProof = published.Key, published.Proof
	for _, recipient := range a.recipients(run) {
		for i, pad := range a.pads(dealer, recipient, exchange.Point().Mul(ephemeral.secret, a.keys[recipient])) {
			entries, picked := band.Column(a.matrix, a.firstColumn[recipient]+i, run, values)
			cipher := g2.Scalar().Add(curve.Dot(g2, entries, picked), pad)
			message.Shares = append(message.Shares, curve.Encode(cipher)...)
		}
	}
	return message
}

func (a *attempt) receiveDealing(dealer int, payload []byte) error {
	var message cryptov1.Dealing
	if err := message.Unmarshal(payload); err != nil {
		return fmt.Errorf("dealing: %w", err)
	}
	dealt := &dealing{dealer: dealer, run: a.run(dealer), digest: a.scope("dealing", dealer).Bytes(payload)}
	var err error
	if dealt.ciphers, err = a.decodeCiphers(dealt.run, message.Shares); err != nil {
		return err
	}
	// A complaint reveals the key exchange. Without this proof a dealer could
	// reuse an honest dealer's ephemeral key, and so learn that dealer's shares.
	scope := a.scope("ephemeral", dealer)
	if dealt.ephemeralKey, err = decodeProvenKey(scope, message.EphemeralKey, message.EphemeralProof); err != nil {
		return err
	}
	if dealt.commitments, err = a.decodeCommitments(dealer, len(dealt.run), &message); err != nil {
		return err
	}
	a.dealings[dealer], a.awaited[dealer] = dealt, true
	return nil
}

func (a *attempt) decodeCiphers(run []int, encoded []byte) (map[int][]kyber.Scalar, error) {
	recipients, want := a.recipients(run), 0
	for _, recipient := range recipients {
		want += a.held(recipient) * curve.ScalarBytes
	}
	if len(encoded) != want {
		return nil, fmt.Errorf("dealing has %d bytes of shares, want %d", len(encoded), want)
	}
	ciphers, next := make(map[int][]kyber.Scalar, len(recipients)), 0
	for _, recipient := range recipients {
		for range a.held(recipient) {
			cipher, err := curve.DecodeScalar(a.curve.G2(), encoded[next*curve.ScalarBytes:][:curve.ScalarBytes])
			if err != nil {
				return nil, fmt.Errorf("share %d: %w", next, err)
			}
			ciphers[recipient] = append(ciphers[recipient], cipher)
			next++
		}
	}
	return ciphers, nil
}

func (a *attempt) decodeCommitments(dealer, rows int, message *cryptov1.Dealing) ([]kyber.Point, error) {
	if want := rows * curve.G2Bytes; len(message.Commitments) != want {
		return nil, fmt.Errorf("dealing has %d bytes of commitments, want %d", len(message.Commitments), want)
	}
	g2 := a.curve.G2()
	commitments := make([]kyber.Point, rows)
	for i := range commitments {
		point, err := curve.DecodePoint(g2, message.Commitments[i*curve.G2Bytes:][:curve.G2Bytes])
		if err != nil {
			return nil, fmt.Errorf("commitment %d: %w", i, err)
		}
		commitments[i] = point
	}
	scope, weights := a.knowledge(dealer, message.Commitments)
	folded := a.curve.Open(weights, commitments)
	if err := proof.Verify(g2, scope, message.CommitmentsProof, proof.Key(g2, folded)); err != nil {
		return nil, fmt.Errorf("commitments: %w", err)
	}
	return commitments, nil
}

// opening holds what one dealer sent one member, decrypted, with the outcome of
// the key exchange behind it.
type opening struct {
	dealt  *dealing
	shared kyber.Point
	shares []kyber.Scalar
}

// open decrypts the shares of one of the dealing's recipients.
func (a *attempt) open(dealt *dealing, recipient int, shared kyber.Point) opening {
	shares := a.pads(dealt.dealer, recipient, shared)
	for i, pad := range shares {
		shares[i] = a.curve.G2().Scalar().Sub(dealt.ciphers[recipient][i], pad)
	}
	return opening{dealt: dealt, shared: shared, shares: shares}
}

// sharesMatch checks a recipient's shares against their dealers' commitments,
// all in one equation. For more than one share, the dealers must not have been
// able to predict the entropy.
func (c *committee) sharesMatch(recipient int, entropy transcript.Transcript, openings ...opening) bool {
	g2 := c.curve.G2()
	factors := entropy.Weights(g2, len(openings))
	mix := entropy.Label("mix").Weights(g2, c.held(recipient))
	if len(mix) == 1 {
		mix[0].One() // A lone share needs no mixing, and short weights are quicker.
	}
	column := band.Blend(g2, c.matrix, c.firstColumn[recipient], mix)
	shares := make([]kyber.Scalar, len(openings))
	var weights []kyber.Scalar
	var commitments []kyber.Point
	for i, opened := range openings {
		shares[i] = curve.Dot(g2, mix, opened.shares)
		for j, row := range opened.dealt.run {
			if column[row] != nil {
				weights = append(weights, g2.Scalar().Mul(factors[i], column[row]))
				commitments = append(commitments, opened.dealt.commitments[j])
			}
		}
	}
	return g2.Point().Mul(curve.Dot(g2, factors, shares), nil).Equal(c.curve.Open(weights, commitments))
}
