package main

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/accounts/abi/bind/v2"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/spf13/cobra"

	"github.com/linsbft/linsbft/evmapp"
	"github.com/linsbft/linsbft/evmapp/contracts"
	"github.com/linsbft/linsbft/internal/home"
)

// staker carries out one staking command.
type staker struct {
	url        string
	keyFile    string
	devAccount int
	pubKey     string
	timeout    time.Duration

	cmd      *cobra.Command
	client   *ethclient.Client
	contract *bind.BoundContract
}

func stakeCommand() *cobra.Command {
	s := &staker{}
	cmd := &cobra.Command{
		Use:   "stake",
		Short: "Manage the deposit of the validator in --home",
		// Without these two, a misspelt subcommand would print the help and succeed.
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	flags := cmd.PersistentFlags()
	flags.StringVar(&s.url, "rpc", "http://127.0.0.1:8545", "Ethereum JSON-RPC URL of any node")
	flags.StringVar(&s.keyFile, "key-file", "", "file with the owner's private key in hex")
	flags.IntVar(&s.devAccount, "dev-account", -1, "use this public development account, 0 to 9, as the owner")
	flags.StringVar(&s.pubKey, "pub-key", "", "the validator's consensus key in base64, in place of the one in --home (not for deposit)")
	flags.DurationVar(&s.timeout, "timeout", time.Minute, "how long to wait for an answer or a receipt")
	cmd.AddCommand(
		s.command("deposit ETHER", "Stake ether and compete for a seat", 1, s.deposit),
		s.command("top-up ETHER", "Add ether to the deposit", 1, s.change("topUp")),
		s.command("leave", "Give up the seat and start unbonding", 0, s.change("leave")),
		s.command("withdraw", "Take the deposit back after unbonding", 0, s.change("withdraw")),
		s.command("status", "Show the deposit", 0, s.status),
		s.command("validators", "List the validators", 0, s.validators),
	)
	return cmd
}

// stakeAction gets the amount in wei, or nil if its command takes none.
type stakeAction func(ctx context.Context, amount *big.Int) error

func (s *staker) command(use, short string, arguments int, action stakeAction) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Args: cobra.ExactArgs(arguments),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var amount *big.Int
			if len(args) > 0 {
				if amount, err = parseEther(args[0]); err != nil {
					return err
				}
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), s.timeout)
			defer cancel()
			if s.client, err = ethclient.DialContext(ctx, s.url); err != nil {
				return fmt.Errorf("--rpc: %w", err)
			}
			defer s.client.Close()
			s.contract = bind.NewBoundContract(contracts.StakingAddress(), contracts.StakingABI(), s.client, s.client, s.client)
			s.cmd = cmd
			return action(ctx, amount)
		},
	}
}

func (s *staker) deposit(ctx context.Context, amount *big.Int) error {
	if s.pubKey != "" {
		return errors.New("a deposit must be signed with the consensus key in --home, so it takes no --pub-key")
	}
	secret, err := s.consensusSecret()
	if err != nil {
		return err
	}
	owner, err := s.owner(ctx)
	if err != nil {
		return err
	}
	chainID, err := s.client.ChainID(ctx)
	if err != nil {
		return err
	}
	key, proof, err := contracts.ProvePossession(secret, chainID, owner.From)
	if err != nil {
		return err
	}
	owner.Value = amount
	return s.transact(owner, "deposit", key, proof)
}

func (s *staker) change(method string) stakeAction {
	return func(ctx context.Context, amount *big.Int) error {
		key, err := s.consensusKey()
		if err != nil {
			return err
		}
		owner, err := s.owner(ctx)
		if err != nil {
			return err
		}
		owner.Value = amount
		return s.transact(owner, method, key)
	}
}

func (s *staker) transact(owner *bind.TransactOpts, method string, key [32]byte, more ...any) error {
	tx, err := s.contract.Transact(owner, method, append([]any{key}, more...)...)
	if err != nil {
		return err
	}
	receipt, err := bind.WaitMined(owner.Context, s.client, tx.Hash())
	if err != nil {
		return fmt.Errorf("transaction %s was sent but has no receipt yet: %w", tx.Hash(), err)
	}
	if receipt.Status != types.ReceiptStatusSuccessful {
		return fmt.Errorf("transaction %s failed in block %d", tx.Hash(), receipt.BlockNumber)
	}
	return s.print(struct {
		Transaction common.Hash `json:"transaction"`
		Block       *big.Int    `json:"block"`
	}{tx.Hash(), receipt.BlockNumber})
}

func (s *staker) status(ctx context.Context, _ *big.Int) error {
	key, err := s.consensusKey()
	if err != nil {
		return err
	}
	deposit, err := view[contracts.Deposit](ctx, s.contract, "depositOf", key)
	if err != nil {
		return err
	}
	withdrawable, err := view[bool](ctx, s.contract, "withdrawable", key)
	if err != nil {
		return err
	}
	return s.print(struct {
		PubKey       []byte         `json:"pub_key"`
		Status       string         `json:"status"`
		Owner        common.Address `json:"owner"`
		StakeEther   string         `json:"stake_ether"`
		Slashed      bool           `json:"slashed"`
		UntilHeight  uint64         `json:"until_height,omitempty"`
		UntilTime    uint64         `json:"until_time,omitempty"`
		Withdrawable bool           `json:"withdrawable"`
	}{
		key[:], deposit.StatusName(), deposit.Owner, formatEther(deposit.Stake),
		deposit.Slashed, deposit.UntilHeight, deposit.UntilTime, withdrawable,
	})
}

func (s *staker) validators(ctx context.Context, _ *big.Int) error {
	seats, err := view[[]contracts.Seat](ctx, s.contract, "validators")
	if err != nil {
		return err
	}
	type row struct {
		PubKey     []byte `json:"pub_key"`
		StakeEther string `json:"stake_ether"`
	}
	rows := make([]row, len(seats))
	for i, seat := range seats {
		rows[i] = row{seat.Key[:], formatEther(seat.Stake)}
	}
	return s.print(rows)
}

func view[T any](ctx context.Context, contract *bind.BoundContract, method string, args ...any) (answer T, err error) {
	var outputs []any
	if err := contract.Call(&bind.CallOpts{Context: ctx}, &outputs, method, args...); err != nil {
		return answer, err
	}
	return *abi.ConvertType(outputs[0], new(T)).(*T), nil
}

func (s *staker) print(report any) error {
	encoder := json.NewEncoder(s.cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(report)
}

func (s *staker) owner(ctx context.Context) (*bind.TransactOpts, error) {
	dev := evmapp.DevAccounts()
	if (s.keyFile == "") == (s.devAccount < 0) || s.devAccount >= len(dev) {
		return nil, errors.New("give either --key-file or a --dev-account from 0 to 9")
	}
	key := dev[max(0, s.devAccount)].Key
	var err error
	if s.keyFile != "" {
		if key, err = crypto.LoadECDSA(s.keyFile); err != nil {
			return nil, fmt.Errorf("--key-file must hold 64 hex digits, without 0x: %w", err)
		}
	}
	chainID, err := s.client.ChainID(ctx)
	if err != nil {
		return nil, err
	}
	if chainID.Sign() <= 0 {
		return nil, fmt.Errorf("%s reports chain id %d", s.url, chainID)
	}
	owner := bind.NewKeyedTransactor(key, chainID)
	owner.Context = ctx
	return owner, nil
}

func (s *staker) consensusKey() ([32]byte, error) {
	if s.pubKey == "" {
		secret, err := s.consensusSecret()
		if err != nil {
			return [32]byte{}, err
		}
		return [32]byte(secret.PubKey().Bytes()), nil
	}
	key, err := base64.StdEncoding.DecodeString(s.pubKey)
	if err != nil || len(key) != ed25519.PubKeySize {
		return [32]byte{}, fmt.Errorf("--pub-key must be %d bytes in base64", ed25519.PubKeySize)
	}
	return [32]byte(key), nil
}

func (s *staker) consensusSecret() (ed25519.PrivKey, error) {
	conf, err := engineConfig(s.cmd)
	if err != nil {
		return nil, err
	}
	key, err := home.ReadKey(conf.PrivValidatorKeyFile())
	if err != nil {
		return nil, err
	}
	secret, ok := key.(ed25519.PrivKey)
	if !ok {
		return nil, fmt.Errorf("%s holds no Ed25519 key", conf.PrivValidatorKeyFile())
	}
	return secret, nil
}
