package chain

import (
	"encoding/base64"
	"fmt"
	"strconv"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/spf13/cobra"
)

// newSignDelegations exists because one process for each transaction could not keep up with the blocks.
func newSignDelegations() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign-delegations <count> <amount> <validator>...",
		Short: "Print the sender's next transactions in base64, each a delegation to the next of the validators",
		Args:  cobra.MinimumNArgs(3),
		RunE: func(cmd *cobra.Command, args []string) error {
			count, err := strconv.ParseUint(args[0], 10, 16)
			if err != nil {
				return fmt.Errorf("the count: %w", err)
			}
			amount, err := sdk.ParseCoinNormalized(args[1])
			if err != nil {
				return err
			}
			return signDelegations(cmd, count, amount, args[2:])
		},
	}
	flags.AddTxFlagsToCmd(cmd)
	return cmd
}

func signDelegations(cmd *cobra.Command, count uint64, amount sdk.Coin, validators []string) error {
	clientCtx, err := client.GetClientTxContext(cmd)
	if err != nil {
		return err
	}
	factory, err := clienttx.NewFactoryCLI(clientCtx, cmd.Flags())
	if err != nil {
		return err
	}
	if factory, err = factory.Prepare(clientCtx); err != nil {
		return err
	}
	for i := range count {
		tx, err := factory.BuildUnsignedTx(stakingtypes.NewMsgDelegate(clientCtx.GetFromAddress().String(), validators[i%uint64(len(validators))], amount))
		if err != nil {
			return err
		}
		if err := clienttx.Sign(cmd.Context(), factory.WithSequence(factory.Sequence()+i), clientCtx.FromName, tx, true); err != nil {
			return err
		}
		encoded, err := clientCtx.TxConfig.TxEncoder()(tx.GetTx())
		if err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), base64.StdEncoding.EncodeToString(encoded))
	}
	return nil
}
