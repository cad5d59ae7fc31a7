package consensus

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/linsbft/linsbft/crypto"
)

// Scheme supplies the signatures. [BLS] is the real one; simulations use a cheap one.
type Scheme interface {
	// MemberKey parses a consensus key. Its signatures prove who signed.
	MemberKey(keyType string, key []byte) (Verifier, error)
	// GroupKey parses a threshold key. Its signatures do not.
	GroupKey(key []byte) (Verifier, error)
	// NewKeyGen starts a member's part in an epoch's DKG.
	NewKeyGen(KeyGenRequest) (KeyGen, error)
}

// Verifier checks signatures under one public key.
type Verifier interface {
	VerifySignature(msg, signature []byte) bool
}

// Signer signs with a validator's consensus key.
type Signer interface {
	Sign(msg []byte) ([]byte, error)
}

// KeyGenRequest describes the DKG of one epoch.
type KeyGenRequest struct {
	Epoch       uint64
	Context     []byte
	Seed        []byte
	N, F, Seat  int
	CarriedKeys [][]byte
	// Shares says who gets how many. Nil means one each.
	Shares *crypto.Allotment
}

// KeyGen is a DKG that runs on the chain; see [crypto.DKG].
type KeyGen interface {
	Apply(blockTime time.Time, contributions []crypto.Contribution)
	Outgoing() []byte
	Wants(crypto.Contribution) bool
	Phase() string
	EncryptionKeys() [][]byte
	// Key returns nil until the DKG is done.
	Key() ThresholdKey
}

// ThresholdKey makes and combines shares; see [crypto.ThresholdKey].
type ThresholdKey interface {
	GroupKey() []byte
	SignShare(msg []byte) []byte
	Combine(msg []byte, shares []crypto.Share) (signature []byte, bad []int, err error)
}

// BLS is the production [Scheme]: CometBFT's consensus keys and threshold BLS.
// A verifier needs only the curve.
type BLS struct {
	Curve crypto.Curve
	Band  crypto.Band
	// Secrets returns the member's encryption secrets, the epoch's own first.
	// They must be on disk by then. carried is its key from an earlier epoch.
	Secrets func(epoch uint64, carried []byte) ([][]byte, error)
	Rand    io.Reader
}

// MemberKey implements [Scheme].
func (BLS) MemberKey(keyType string, key []byte) (Verifier, error) {
	return crypto.ParseConsensusKey(keyType, key)
}

// GroupKey implements [Scheme].
func (b BLS) GroupKey(key []byte) (Verifier, error) {
	parsed, err := crypto.ParseGroupKey(b.Curve, key)
	if err != nil {
		return nil, err
	}
	return groupVerifier{parsed}, nil
}

// NewKeyGen implements [Scheme].
func (b BLS) NewKeyGen(r KeyGenRequest) (KeyGen, error) {
	if b.Secrets == nil {
		return nil, errors.New("a member needs a store for its encryption secrets")
	}
	secrets, err := b.Secrets(r.Epoch, r.CarriedKeys[r.Seat])
	if err != nil {
		return nil, fmt.Errorf("encryption secret for epoch %d: %w", r.Epoch, err)
	}
	dkg, err := crypto.NewDKG(crypto.DKGConfig{
		Curve: b.Curve, Band: b.Band, Context: r.Context, Seed: r.Seed,
		N: r.N, F: r.F, Seat: r.Seat, CarriedKeys: r.CarriedKeys, Secrets: secrets, Rand: b.Rand, Allotment: r.Shares,
	})
	if err != nil {
		return nil, err
	}
	return bandedKeyGen{dkg}, nil
}

type groupVerifier struct{ key *crypto.GroupKey }

func (g groupVerifier) VerifySignature(msg, signature []byte) bool {
	return g.key.Verify(msg, signature) == nil
}

type bandedKeyGen struct{ *crypto.DKG }

func (d bandedKeyGen) Key() ThresholdKey {
	if key := d.Result(); key != nil {
		return key
	}
	return nil
}
