package chain

import (
	"cosmossdk.io/x/tx/signing"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/codec/address"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/std"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/gogoproto/proto"
)

var (
	accountAddresses   = address.NewBech32Codec(sdk.Bech32PrefixAccAddr)
	operatorAddresses  = address.NewBech32Codec(sdk.Bech32PrefixValAddr)
	consensusAddresses = address.NewBech32Codec(sdk.Bech32PrefixConsAddr)
)

// Encoding returns a context that reads and writes the chain's messages, and has no node.
func Encoding() client.Context {
	registry, err := codectypes.NewInterfaceRegistryWithOptions(codectypes.InterfaceRegistryOptions{
		ProtoFiles:     proto.HybridResolver,
		SigningOptions: signing.Options{AddressCodec: accountAddresses, ValidatorAddressCodec: operatorAddresses},
	})
	if err != nil {
		// Only a missing option causes this, and they are fixed.
		panic(err)
	}
	std.RegisterInterfaces(registry)
	moduleBasics().RegisterInterfaces(registry)
	messages := codec.NewProtoCodec(registry)
	return client.Context{
		Codec:             messages,
		InterfaceRegistry: registry,
		LegacyAmino:       codec.NewLegacyAmino(),
		TxConfig:          authtx.NewTxConfig(messages, authtx.DefaultSignModes),
		AccountRetriever:  authtypes.AccountRetriever{},
	}
}
