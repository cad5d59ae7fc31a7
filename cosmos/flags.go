package cosmos

import (
	"fmt"
	"math"
	"os"
	"strings"

	"github.com/cosmos/cosmos-sdk/server"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/portable"
)

const (
	resumeVotingFlag = "resume-voting"
	uplinkRateFlag   = "uplink-rate"
	haltHeightFlag   = "linsbft.halt-height"

	// The SDK does not export the names of these.
	withCometFlag  = "with-comet"
	grpcOnlyFlag   = "grpc-only"
	cpuProfileFlag = "cpu-profile"
)

// AddStartFlags adds LinSBFT's own flags to a start command. It goes with [StartHandler], for [Adopt] calls it itself.
func AddStartFlags(start *cobra.Command) { start.Flags().AddFlagSet(startFlags()) }

func startFlags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("linsbft", pflag.ContinueOnError)
	flags.Bool(resumeVotingFlag, false, "Vote although LinSBFT's voting state is lost; no other process may have the key")
	flags.Int64(uplinkRateFlag, 0, "Bytes per second that this node can send to all peers together (default: unknown)")
	flags.Int64(haltHeightFlag, 0, "Stop after executing this height, where --halt-height stops before it (default: never)")
	flags.String(home.CertificatesKey, "", "listed asks the chain to do without threshold keys, once a quorum asks (default: as in the genesis file)")
	return flags
}

// takenFlag returns the name of one of our flags that the command has already, or "".
func takenFlag(start *cobra.Command) (name string) {
	startFlags().VisitAll(func(flag *pflag.Flag) {
		if start.Flags().Lookup(flag.Name) != nil {
			name = flag.Name
		}
	})
	return name
}

// optionsFrom reads the SDK's settings, which join flags, the environment, config.toml and app.toml.
// It returns an option only for what is set, so that the chain's own options hold otherwise.
func optionsFrom(settings *viper.Viper) ([]portable.Option, error) {
	for _, name := range []string{uplinkRateFlag, haltHeightFlag} {
		if value := settings.GetInt64(name); value < 0 {
			return nil, fmt.Errorf("--%s is %d, but must not be negative", name, value)
		}
	}
	// A lasting setting would turn off the guard against signing twice for every later start.
	variable := strings.NewReplacer("-", "_", ".", "_").Replace(strings.ToUpper(settings.GetEnvPrefix() + "_" + resumeVotingFlag))
	if settings.GetBool(resumeVotingFlag) && (settings.InConfig(resumeVotingFlag) || os.Getenv(variable) != "") {
		return nil, fmt.Errorf("%s is for one start, so give it as a flag, and not in a file or in %s", resumeVotingFlag, variable)
	}
	var options []portable.Option
	if settings.GetBool(resumeVotingFlag) {
		options = append(options, portable.WithResumeVoting())
	}
	if rate := settings.GetInt64(uplinkRateFlag); rate > 0 {
		options = append(options, portable.WithUplinkRate(rate))
	}
	if settings.IsSet(home.CertificatesKey) {
		options = append(options, portable.WithCertificates(settings.GetString(home.CertificatesKey)))
	}
	if last := lastHeight(settings); last > 0 {
		options = append(options, portable.WithHaltHeight(last))
	}
	return options, nil
}

// lastHeight returns the last height to execute, or 0 for no limit. The SDK refuses to execute
// the block at its halt-height. The engine stops short of that block, which leaves the application
// in the same state and no vote signed for it, so that CometBFT can take over.
func lastHeight(settings *viper.Viper) int64 {
	last := settings.GetInt64(haltHeightFlag)
	beforeRefused := int64(min(settings.GetUint64(server.FlagHaltHeight), math.MaxInt64)) - 1
	if beforeRefused > 0 && (last == 0 || beforeRefused < last) {
		return beforeRefused
	}
	return last
}
