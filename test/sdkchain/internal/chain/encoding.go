package chain

import (
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/codec/address"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/std"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"
	"github.com/cosmos/cosmos-sdk/x/tx/signing"
	"github.com/cosmos/gogoproto/proto"
)

var (
	accountAddresses   = address.NewBech32Codec(sdk.Bech32PrefixAccAddr)
	operatorAddresses  = address.NewBech32Codec(sdk.Bech32PrefixValAddr)
	consensusAddresses = address.NewBech32Codec(sdk.Bech32PrefixConsAddr)
)

// encoding is how the node and its command line read and write messages.
type encoding struct {
	registry codectypes.InterfaceRegistry
	codec    codec.Codec
	amino    *codec.LegacyAmino
	txs      client.TxConfig
}

func newEncoding(modules module.BasicManager) (encoding, error) {
	registry, err := codectypes.NewInterfaceRegistryWithOptions(codectypes.InterfaceRegistryOptions{
		ProtoFiles:     proto.HybridResolver,
		SigningOptions: signing.Options{AddressCodec: accountAddresses, ValidatorAddressCodec: operatorAddresses},
	})
	if err != nil {
		return encoding{}, err
	}
	enc := encoding{registry: registry, codec: codec.NewProtoCodec(registry), amino: codec.NewLegacyAmino()}
	std.RegisterInterfaces(registry)
	std.RegisterLegacyAminoCodec(enc.amino)
	modules.RegisterInterfaces(registry)
	modules.RegisterLegacyAminoCodec(enc.amino)
	enc.txs = authtx.NewTxConfig(enc.codec, authtx.DefaultSignModes)
	return enc, nil
}
