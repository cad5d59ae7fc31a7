package home

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// Mode says how the engine calls the application.
type Mode string

const (
	// Pipelined puts a payload in every block, as the paper does.
	Pipelined Mode = "pipelined"
	// Compatible keeps CometBFT's call order and commits, so it suits any application.
	Compatible Mode = "compatible"
)

// The values that the text fields of Params may take.
const (
	FaultsChanging = "changing"
	FaultsStatic   = "static"
	CurveBN256     = "bn256"
	CurveBN254     = "bn254"
	BandExact      = "exact"
	BandSparse     = "sparse"
	WeightEven     = "even"
	WeightStake    = "stake"
	VotingStake    = "stake"
	VotingSeats    = "seats"

	CertificatesThreshold = "threshold"
	CertificatesListed    = "listed"
)

const (
	// MaxCommittee is the largest allowed max_validators.
	MaxCommittee = 1024
	// maxEpochLength leaves room to add an epoch to any height without overflow.
	maxEpochLength int64 = 1_000_000_000_000
)

// Params is the `linsbft` section of the genesis file. All nodes of a chain
// must have the same. If the file has no `voting`, each of the last three is empty unless the file names it.
type Params struct {
	Mode Mode `json:"mode"`
	// FaultModel is "changing" (a quorum is over 3/4) or "static" (over 2/3).
	FaultModel string `json:"fault_model"`
	// EpochLength counts ABCI heights.
	EpochLength int64 `json:"epoch_length"`
	// Curve is "bn256" or "bn254".
	Curve string `json:"curve"`
	// Band is the DKG's matrix, "exact" or "sparse".
	Band string `json:"band"`
	// MaxValidators caps the committee, except in compatible mode under protocol version 2.
	MaxValidators int `json:"max_validators"`
	// LeaderWeighting is "even" or "stake".
	LeaderWeighting string `json:"leader_weighting,omitempty"`
	// Voting is "stake" or "seats".
	Voting string `json:"voting,omitempty"`
	// Certificates is "threshold" or "listed".
	Certificates string `json:"certificates,omitempty"`
}

// DefaultParams returns the parameters of a new chain.
func DefaultParams(mode Mode) Params {
	faultModel := FaultsStatic
	if mode == Pipelined {
		faultModel = FaultsChanging
	}
	return Params{
		Mode:            mode,
		FaultModel:      faultModel,
		EpochLength:     10_000,
		Curve:           CurveBN256,
		Band:            BandExact,
		MaxValidators:   256,
		LeaderWeighting: WeightStake,
		Voting:          VotingStake,
		Certificates:    CertificatesThreshold,
	}
}

// BeginsInVersion1 reports whether the genesis puts the chain's origin in protocol version 1.
// It does not decide that for a compatible chain.
func (p Params) BeginsInVersion1() bool { return p.Mode == Pipelined && p.Voting == "" }

// Rules returns the rules of the chain's epochs in protocol version 2.
func (p Params) Rules() pb.Rules {
	return pb.Rules{
		Version:     consensus.LatestVersion,
		BySeats:     p.Voting == VotingSeats || p.BeginsInVersion1(),
		EvenLeaders: p.LeaderWeighting == WeightEven || p.BeginsInVersion1() && p.LeaderWeighting != WeightStake,
		ListedOnly:  p.Certificates == CertificatesListed,
	}
}

// String returns the line that seeds the origin, and that peers and the stores compare.
// Running chains rest on it, so it must never change for a given file.
func (p Params) String() string {
	line := fmt.Sprintf("mode=%s fault_model=%s epoch_length=%d curve=%s band=%s max_validators=%d leader_weighting=%s",
		p.Mode, p.FaultModel, p.EpochLength, p.Curve, p.Band, p.MaxValidators, cmp.Or(p.LeaderWeighting, WeightEven))
	if p.Voting != "" {
		line += " voting=" + p.Voting
	}
	if p.Certificates == CertificatesListed {
		line += " certificates=" + p.Certificates
	}
	return line
}

// Validate reports the first parameter that is out of range, by its genesis key.
func (p Params) Validate() error {
	if p.Voting == "" {
		p.Voting = VotingStake
		p.LeaderWeighting = cmp.Or(p.LeaderWeighting, WeightStake)
		p.Certificates = cmp.Or(p.Certificates, CertificatesThreshold)
	}
	return p.ValidateComplete()
}

// ValidateComplete is Validate for parameters of which none may be empty.
func (p Params) ValidateComplete() error {
	if err := cmp.Or(
		oneOf("mode", string(p.Mode), string(Pipelined), string(Compatible)),
		oneOf("fault_model", p.FaultModel, FaultsChanging, FaultsStatic),
		oneOf("curve", p.Curve, CurveBN256, CurveBN254),
		oneOf("band", p.Band, BandExact, BandSparse),
		oneOf("leader_weighting", p.LeaderWeighting, WeightEven, WeightStake),
		oneOf("voting", p.Voting, VotingStake, VotingSeats),
		oneOf("certificates", p.Certificates, CertificatesThreshold, CertificatesListed),
	); err != nil {
		return err
	}
	if p.Voting == VotingSeats && p.Mode != Pipelined {
		return errors.New(`voting is "seats", which needs pipelined mode: a CometBFT commit counts stake`)
	}
	if p.EpochLength < 1 || p.EpochLength > maxEpochLength {
		return fmt.Errorf("epoch_length is %d, but must be from 1 to %d", p.EpochLength, maxEpochLength)
	}
	if p.MaxValidators < 1 || p.MaxValidators > MaxCommittee {
		return fmt.Errorf("max_validators is %d, but must be from 1 to %d", p.MaxValidators, MaxCommittee)
	}
	return nil
}

func oneOf(key, value string, allowed ...string) error {
	if slices.Contains(allowed, value) {
		return nil
	}
	return fmt.Errorf("%s is %.40q, but must be %s", key, value, strings.Join(allowed, " or "))
}

// parseParams reads the `linsbft` section, which is nil if the file has none.
// Unknown keys are errors here, because a mistyped one would start another chain.
func parseParams(section []byte) (Params, error) {
	if section == nil {
		section = []byte("{}")
	}
	// The mode decides the other defaults, so what the file names is read first.
	named := Params{Mode: Compatible}
	if err := (jsonDecoder{strict: true}).decode("linsbft", section, &named); err != nil {
		return Params{}, err
	}
	params := DefaultParams(named.Mode)
	if err := (jsonDecoder{strict: true}).decode("linsbft", section, &params); err != nil {
		return Params{}, err
	}
	if err := params.ValidateComplete(); err != nil {
		return Params{}, fmt.Errorf("linsbft.%w", err)
	}
	if named.Voting == "" {
		// The chain may have begun in protocol version 1, whose defaults differ.
		params.Voting, params.LeaderWeighting, params.Certificates = "", named.LeaderWeighting, named.Certificates
	}
	return params, nil
}
