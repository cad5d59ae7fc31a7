package commands

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/linsbft/linsbft/internal/home"
)

// paramFlags are the flags that fill the genesis file's `linsbft` section.
type paramFlags struct {
	flags  *pflag.FlagSet
	values home.Params
}

func addParamFlags(flags *pflag.FlagSet, mode home.Mode) *paramFlags {
	p := &paramFlags{flags: flags, values: home.DefaultParams(mode)}
	v := &p.values
	flags.StringVar((*string)(&v.Mode), "mode", string(mode),
		"compatible (any ABCI application) or pipelined (a payload in every block)")
	flags.StringVar(&v.FaultModel, "fault-model", "",
		"changing (a quorum is over 3/4) or static (over 2/3) (default changing if pipelined, else static)")
	flags.Int64Var(&v.EpochLength, "epoch-length", v.EpochLength, "heights in an epoch")
	flags.StringVar(&v.Curve, "curve", v.Curve, "curve of the threshold key: bn256 or bn254")
	flags.StringVar(&v.Band, "band", v.Band, "matrix of the key generation: exact or sparse")
	flags.IntVar(&v.MaxValidators, "max-validators", v.MaxValidators,
		fmt.Sprintf("size limit of a pipelined chain's committee, at most %d", home.MaxCommittee))
	flags.StringVar(&v.LeaderWeighting, "leader-weighting", v.LeaderWeighting, "how leaders are drawn: stake or even")
	flags.StringVar(&v.Voting, "voting", v.Voting, "what a quorum counts: stake, or seats (pipelined only)")
	flags.StringVar(&v.Certificates, "certificates", v.Certificates,
		"threshold (constant size) or listed (consensus keys alone, no key generation)")
	return p
}

// params returns the parameters for a new chain.
func (p *paramFlags) params() (home.Params, error) {
	params := p.values
	if !p.flags.Changed("fault-model") {
		params.FaultModel = home.DefaultParams(params.Mode).FaultModel
	}
	return params, params.ValidateComplete()
}

// checkAgainst refuses a given flag that the existing genesis file contradicts,
// since the flag would otherwise do nothing without a word.
func (p *paramFlags) checkAgainst(genesisPath string) error {
	genesis, err := home.LoadGenesis(genesisPath)
	if err != nil {
		return err
	}
	given, found := p.values, genesis.Params
	rules := found.Rules() // the file may leave these to defaults
	for _, flag := range []struct {
		name   string
		agrees bool
	}{
		{"mode", given.Mode == found.Mode},
		{"fault-model", given.FaultModel == found.FaultModel},
		{"epoch-length", given.EpochLength == found.EpochLength},
		{"curve", given.Curve == found.Curve},
		{"band", given.Band == found.Band},
		{"max-validators", given.MaxValidators == found.MaxValidators},
		{"leader-weighting", (given.LeaderWeighting == home.WeightEven) == rules.EvenLeaders},
		{"voting", (given.Voting == home.VotingSeats) == rules.BySeats},
		{"certificates", (given.Certificates == home.CertificatesListed) == rules.ListedOnly},
	} {
		if p.flags.Changed(flag.name) && !flag.agrees {
			return fmt.Errorf("--%s %s was not applied, because %s already exists and gives %s another value",
				flag.name, p.flags.Lookup(flag.name).Value, genesisPath, strings.ReplaceAll(flag.name, "-", "_"))
		}
	}
	return nil
}
