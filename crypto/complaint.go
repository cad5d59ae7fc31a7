package crypto

import (
	"fmt"

	"github.com/drand/kyber"

	"github.com/linsbft/linsbft/crypto/internal/curve"
	"github.com/linsbft/linsbft/crypto/internal/proof"
	cryptov1 "github.com/linsbft/linsbft/proto/linsbft/crypto/v1"
)

// exchangeClaims say that shared is the true outcome of the key exchange
// between a dealing and a recipient.
func (a *attempt) exchangeClaims(dealt *dealing, recipient int, shared kyber.Point) []proof.Claim {
	return []proof.Claim{proof.Key(exchange, a.keys[recipient]), {Base: dealt.ephemeralKey, Image: shared}}
}

// complain reveals what one dealer sent the accuser, whose encryption secret is given.
func (a *attempt) complain(accuser int, secret kyber.Scalar, opened opening) *cryptov1.Complaint {
	scope := a.scope("complaint", opened.dealt.dealer, accuser)
	return &cryptov1.Complaint{
		Dealer:      uint32(opened.dealt.dealer),
		SharedPoint: curve.Encode(opened.shared),
		Proof:       proof.Prove(exchange, scope, secret, a.exchangeClaims(opened.dealt, accuser, opened.shared)...),
	}
}

// receiveVerdict disqualifies the dealers shown to have cheated. It stops at a
// false complaint: no honest member makes one, and each takes work to check.
func (a *attempt) receiveVerdict(accuser int, payload []byte) error {
	var verdict cryptov1.Verdict
	if err := verdict.Unmarshal(payload); err != nil {
		return fmt.Errorf("verdict: %w", err)
	}
	for _, complaint := range verdict.Complaints {
		if uint64(complaint.Dealer) >= uint64(len(a.dealings)) {
			return fmt.Errorf("complaint against position %d in a committee of %d", complaint.Dealer, len(a.dealings))
		}
		dealt := a.dealings[complaint.Dealer]
		if dealt == nil {
			continue
		}
		if err := a.checkComplaint(accuser, dealt, complaint); err != nil {
			return fmt.Errorf("complaint against position %d: %w", complaint.Dealer, err)
		}
		a.dealings[dealt.dealer], a.cheated[dealt.dealer] = nil, true
	}
	return nil
}

func (a *attempt) checkComplaint(accuser int, dealt *dealing, complaint *cryptov1.Complaint) error {
	if dealt.ciphers[accuser] == nil {
		return fmt.Errorf("it owed position %d no share", accuser)
	}
	shared, err := curve.DecodeSubgroupPoint(exchange, complaint.SharedPoint)
	if err != nil {
		return fmt.Errorf("shared point: %w", err)
	}
	scope := a.scope("complaint", dealt.dealer, accuser)
	if err := proof.Verify(exchange, scope, complaint.Proof, a.exchangeClaims(dealt, accuser, shared)...); err != nil {
		return err
	}
	if a.sharesMatch(accuser, dealt.entropy(accuser), a.open(dealt, accuser, shared)) {
		return fmt.Errorf("its share for position %d is good", accuser)
	}
	return nil
}
