// Package chain keeps the Ethereum chain in go-ethereum's own service, with
// its networking off, and commits the blocks that consensus decided.
package chain

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/txpool/legacypool"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/eth"
	"github.com/ethereum/go-ethereum/eth/ethconfig"
	"github.com/ethereum/go-ethereum/node"
	"github.com/ethereum/go-ethereum/p2p"

	"github.com/linsbft/linsbft/evmapp/internal/txcodec"
)

// poolLimits count slots of 32 KiB. The queues are far longer than Ethereum's,
// so that one sender's burst may arrive in any order.
var poolLimits = legacypool.Config{
	NoLocals:     true,
	PriceLimit:   1,
	PriceBump:    10,
	AccountSlots: 16,
	GlobalSlots:  16384,
	AccountQueue: 4096,
	GlobalQueue:  8192,
	Lifetime:     3 * time.Hour,
}

// Chain is an open chain. One goroutine commits; any number may read.
type Chain struct {
	*eth.Ethereum
	Params Params
	Signer types.Signer

	stack *node.Node

	mu     sync.RWMutex // held for writing while a commit becomes visible
	height uint64
}

// Block is an executed block that is not yet stored.
type Block struct {
	*types.Block
	Receipts types.Receipts
	State    *state.StateDB
}

// Open opens the chain in dir, which must exist, with about cacheMB of caches.
func Open(dir string, cacheMB int) (*Chain, error) {
	stack, err := node.New(&node.Config{
		Name:    instanceName,
		DataDir: dir,
		P2P:     p2p.Config{NoDiscovery: true, NoDial: true},
	})
	if err != nil {
		return nil, err
	}
	c := &Chain{stack: stack}
	if err := c.start(cacheMB); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the chain in %s: %w", dir, err), stack.Close())
	}
	return c, nil
}

func (c *Chain) start(cacheMB int) error {
	// go-ethereum would put Ethereum's own genesis into an empty database.
	genesis, err := c.inspect()
	if err != nil {
		return err
	}
	if c.Ethereum, err = eth.New(c.stack, serviceConfig(genesis, cacheMB)); err != nil {
		return err
	}
	if err := c.stack.Start(); err != nil {
		return err
	}
	blocks := c.BlockChain()
	c.Signer = types.LatestSigner(blocks.Config())
	head := blocks.CurrentBlock()
	blocks.SetFinalized(head)
	blocks.SetSafe(head)
	return nil
}

// inspect checks the database and finishes a commit that a crash cut short.
func (c *Chain) inspect() (genesis *types.Header, err error) {
	db, err := c.stack.OpenDatabaseWithOptions("chaindata", node.DatabaseOptions{})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	if c.height, err = readHeight(db); err != nil {
		return nil, err
	}
	genesis = rawdb.ReadHeader(db, rawdb.ReadCanonicalHash(db, 0), 0)
	head := rawdb.ReadHeadBlock(db)
	if genesis == nil || head == nil || !rawdb.HasLegacyTrieNode(db, head.Root()) {
		return nil, errors.New("database is damaged: its genesis, head block or head state is missing")
	}
	rawdb.WriteTxLookupEntriesByBlock(db, head)
	c.Params, err = ParamsOf(genesis)
	return genesis, err
}

func serviceConfig(genesis *types.Header, cacheMB int) *ethconfig.Config {
	config := ethconfig.Defaults
	config.SyncMode = ethconfig.FullSync
	// Every state goes to disk under its hash. So a commit only adds data, and
	// a snapshot can read an old state while the chain moves on.
	config.StateScheme = rawdb.HashScheme
	config.NoPruning = true
	config.TransactionHistory = 0
	// The log index rewrites a whole map for each block, however small, which
	// costs more than executing it. Searches use the headers' blooms instead.
	config.LogNoHistory = true
	config.DatabaseCache = cacheMB / 2
	config.DatabaseHandles = 512
	config.TrieCleanCache = cacheMB / 2
	config.TrieDirtyCache = 0
	config.SnapshotCache = 0
	config.TxPool = poolLimits
	config.BlobPool.Datadir = ""
	config.Miner.GasCeil = genesis.GasLimit
	return &config
}

// Close stops the service and closes the database.
func (c *Chain) Close() error { return c.stack.Close() }

// Head returns the last block and the last ABCI height committed. If a commit
// is becoming visible, it waits for all of it.
func (c *Chain) Head() (*types.Header, uint64) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.BlockChain().CurrentBlock(), c.height
}

// AppHash returns the app hash of this chain with the given head.
func (c *Chain) AppHash(head common.Hash) []byte {
	return AppHash(c.BlockChain().Genesis().Hash(), head)
}

// StateAt opens the state after a block.
func (c *Chain) StateAt(header *types.Header) (*state.StateDB, error) {
	return c.BlockChain().StateAt(header.Root, header.Number, header.Time)
}

// CommitIdle records an ABCI height that made no block. It needs no fsync: if
// the record is lost, the engine replays heights that change nothing.
func (c *Chain) CommitIdle(height uint64) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.height = height
	return writeHeight(c.ChainDb(), height)
}

// Commit stores a child of the head, flushes it to disk and then shows it.
func (c *Chain) Commit(height uint64, block *Block) error {
	if err := c.store(height, block); err != nil {
		return fmt.Errorf("storing block %d: %w", block.NumberU64(), err)
	}
	if err := c.shareSenders(block.Block); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	blocks := c.BlockChain()
	blocks.SetFinalized(block.Header())
	blocks.SetSafe(block.Header())
	// This also indexes the transactions, so no receipt shows before the fsync.
	if _, err := blocks.SetCanonical(block.Block); err != nil {
		return fmt.Errorf("showing block %d: %w", block.NumberU64(), err)
	}
	c.height = height
	return nil
}

// store writes the state first. Nothing refers to it until the one batch that
// moves the head and the height, and the database keeps writes in order.
func (c *Chain) store(height uint64, block *Block) error {
	blocks := c.BlockChain()
	root, err := block.State.Commit(blocks.Config().Rules(block.Number(), true, block.Time()), block.NumberU64())
	if err != nil {
		return err
	}
	if err := blocks.TrieDB().Commit(root, false); err != nil {
		return err
	}
	batch := c.ChainDb().NewBatch()
	defer batch.Close()
	WriteHead(batch, block.Block, block.Receipts)
	if err := writeHeight(batch, height); err != nil {
		return err
	}
	if err := batch.Write(); err != nil {
		return err
	}
	return c.ChainDb().SyncKeyValue()
}

// shareSenders loads the block into go-ethereum's cache with its senders known.
// Its pools read each new block from there, and would recover them all again.
func (c *Chain) shareSenders(block *types.Block) error {
	cached := c.BlockChain().GetBlock(block.Hash(), block.NumberU64())
	if cached == nil {
		return fmt.Errorf("block %d cannot be read back", block.NumberU64())
	}
	for i, tx := range block.Transactions() {
		from, err := types.Sender(c.Signer, tx)
		if err != nil {
			return err
		}
		txcodec.SetSender(c.Signer, cached.Transactions()[i], from)
	}
	return nil
}
