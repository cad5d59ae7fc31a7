package evmapp

import (
	"crypto/ecdsa"
	"crypto/hmac"
	"crypto/sha512"
	"encoding/binary"
	"fmt"
	"math/big"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"golang.org/x/crypto/pbkdf2"
)

// DevMnemonic is the phrase that Ethereum's development tools share. Its keys
// are public: anyone can take what they hold, on any chain.
const DevMnemonic = "test test test test test test test test test test test junk"

const (
	devAccountCount = 10
	devBalanceEther = 10_000
	hardenedIndex   = 1 << 31
)

// DevAccount is an account of DevMnemonic.
type DevAccount struct {
	Address common.Address
	Key     *ecdsa.PrivateKey
}

// DevAccounts returns the first ten accounts of DevMnemonic, m/44'/60'/0'/0/i.
func DevAccounts() []DevAccount {
	seed := pbkdf2.Key([]byte(DevMnemonic), []byte("mnemonic"), 2048, sha512.Size, sha512.New) // BIP 39
	parent := extendedKey{secret: new(big.Int), chainCode: []byte("Bitcoin seed")}.mix(seed)
	for _, index := range accounts.DefaultRootDerivationPath {
		parent = parent.child(index)
	}
	list := make([]DevAccount, devAccountCount)
	for i := range list {
		key := parent.child(uint32(i)).private()
		list[i] = DevAccount{Address: crypto.PubkeyToAddress(key.PublicKey), Key: key}
	}
	return list
}

// FundDevAccounts gives each of DevAccounts 10,000 ether.
func (g *Genesis) FundDevAccounts() {
	for _, account := range DevAccounts() {
		g.Alloc[account.Address] = types.Account{Balance: Ether(devBalanceEther)}
	}
}

// extendedKey is a BIP 32 private key. It is fit for public keys only: its
// arithmetic is not constant-time.
type extendedKey struct {
	secret    *big.Int
	chainCode []byte
}

func (k extendedKey) child(index uint32) extendedKey {
	data := append([]byte{0}, crypto.FromECDSA(k.private())...)
	if index < hardenedIndex {
		data = crypto.CompressPubkey(&k.private().PublicKey)
	}
	return k.mix(binary.BigEndian.AppendUint32(data, index))
}

func (k extendedKey) mix(data []byte) extendedKey {
	mac := hmac.New(sha512.New, k.chainCode)
	mac.Write(data)
	sum := mac.Sum(nil)
	secret := new(big.Int).SetBytes(sum[:32])
	return extendedKey{secret: secret.Add(secret, k.secret).Mod(secret, crypto.S256().Params().N), chainCode: sum[32:]}
}

func (k extendedKey) private() *ecdsa.PrivateKey {
	key, err := crypto.ToECDSA(k.secret.FillBytes(make([]byte, 32)))
	if err != nil {
		panic(fmt.Sprintf("evmapp: the fixed mnemonic gave an invalid key: %v", err))
	}
	return key
}
