package commands

import (
	"encoding/json"
	"fmt"

	cmtversion "github.com/cometbft/cometbft/version"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/internal/version"
)

type versionReport struct {
	LinSBFT       string `json:"linsbft"`
	NodeInfo      string `json:"node_info"`
	ABCI          string `json:"abci"`
	BlockProtocol uint64 `json:"block_protocol"`
	P2PProtocol   uint64 `json:"p2p_protocol"`
}

func newVersion() *cobra.Command {
	var verbose bool
	cmd := &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !verbose {
				fmt.Fprintln(cmd.OutOrStdout(), version.Version)
				return nil
			}
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(versionReport{
				LinSBFT:       version.Version,
				NodeInfo:      version.NodeInfo(),
				ABCI:          cmtversion.ABCISemVer,
				BlockProtocol: cmtversion.BlockProtocol,
				P2PProtocol:   cmtversion.P2PProtocol,
			})
		},
	}
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "also print the protocol versions, as JSON")
	return cmd
}
