package home

import (
	"fmt"
	"slices"
	"strings"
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
)

const (
	// MaxCommittee is the largest allowed max_validators.
	MaxCommittee = 1024
	// maxEpochLength leaves room to add an epoch to any height without overflow.
	maxEpochLength int64 = 1_000_000_000_000
)

// Params is the `linsbft` section of the genesis file. All nodes of a chain
// must have the same.
type Params struct {
	Mode Mode `json:"mode"`
	// FaultModel is "changing" (n ≥ 4f+1) or "static" (n ≥ 3f+1).
	FaultModel string `json:"fault_model"`
	// EpochLength counts ABCI heights.
	EpochLength int64 `json:"epoch_length"`
	// Curve is "bn256" or "bn254".
	Curve string `json:"curve"`
	// Band is the DKG's matrix, "exact" or "sparse".
	Band string `json:"band"`
	// MaxValidators caps the committee.
	MaxValidators int `json:"max_validators"`
	// LeaderWeighting is "even" or "stake".
	LeaderWeighting string `json:"leader_weighting"`
}

// DefaultParams returns the parameters of a genesis file that names only the mode.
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
		LeaderWeighting: WeightEven,
	}
}

// String returns one line that is equal for two Params exactly when they are equal.
func (p Params) String() string {
	return fmt.Sprintf("mode=%s fault_model=%s epoch_length=%d curve=%s band=%s max_validators=%d leader_weighting=%s",
		p.Mode, p.FaultModel, p.EpochLength, p.Curve, p.Band, p.MaxValidators, p.LeaderWeighting)
}

// Validate reports the first parameter that is out of range, by its genesis key.
func (p Params) Validate() error {
	for _, choice := range []struct {
		key, value string
		allowed    []string
	}{
		{"mode", string(p.Mode), []string{string(Pipelined), string(Compatible)}},
		{"fault_model", p.FaultModel, []string{FaultsChanging, FaultsStatic}},
		{"curve", p.Curve, []string{CurveBN256, CurveBN254}},
		{"band", p.Band, []string{BandExact, BandSparse}},
		{"leader_weighting", p.LeaderWeighting, []string{WeightEven, WeightStake}},
	} {
		if !slices.Contains(choice.allowed, choice.value) {
			return fmt.Errorf("%s is %.40q, but must be %s", choice.key, choice.value, strings.Join(choice.allowed, " or "))
		}
	}
	if p.EpochLength < 1 || p.EpochLength > maxEpochLength {
		return fmt.Errorf("epoch_length is %d, but must be from 1 to %d", p.EpochLength, maxEpochLength)
	}
	if p.MaxValidators < 1 || p.MaxValidators > MaxCommittee {
		return fmt.Errorf("max_validators is %d, but must be from 1 to %d", p.MaxValidators, MaxCommittee)
	}
	return nil
}

// parseParams reads the `linsbft` section, which is nil if the file has none.
// Unknown keys are errors here, because a mistyped one would start another chain.
func parseParams(section []byte) (Params, error) {
	if section == nil {
		return DefaultParams(Compatible), nil
	}
	// The mode decides the other defaults, so it is read first.
	first := DefaultParams(Compatible)
	if err := (jsonDecoder{strict: true}).decode("linsbft", section, &first); err != nil {
		return Params{}, err
	}
	params := DefaultParams(first.Mode)
	if err := (jsonDecoder{strict: true}).decode("linsbft", section, &params); err != nil {
		return Params{}, err
	}
	if err := params.Validate(); err != nil {
		return Params{}, fmt.Errorf("linsbft.%w", err)
	}
	return params, nil
}
