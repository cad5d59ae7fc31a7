package hostile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

// The promises that the judge sees broken.
var (
	errStalled      = errors.New("the nodes do not go on")
	errStopped      = errors.New("a node stopped")
	errDisagree     = errors.New("the nodes disagree")
	errDisconnected = errors.New("an honest node lost an honest peer")
	errUnreadable   = errors.New("an honest leader proposed what others cannot decode")
	errUnjudged     = errors.New("a validator signed a block that it had not accepted")
	errInvalid      = errors.New("an invalid block was executed")
	errInnocent     = errors.New("an honest validator was charged")
	errChargedTwice = errors.New("a block charges one validator twice")
)

// keptLogLines is how much of the nodes' logs a failure shows.
const keptLogLines = 60

// judge hears from every node's application and log, and keeps the first broken promise.
type judge struct {
	// validators and ids are by node. They do not change.
	validators []types.Address
	ids        []p2p.ID
	// precommits is set in compatible mode. Otherwise the votes that an application sees are not real.
	precommits bool

	mu       sync.Mutex
	finding  error
	blocks   map[int64]outcome
	accepted map[verdict]bool
	// executedAt holds the height of each marker.
	executedAt map[string]int64
	tally      tally
	// leaving is set for a node that the test stops.
	leaving [nodeCount]bool
	log     []string
}

type outcome struct{ block, app string }

type verdict struct {
	node  int
	block string
}

// tally counts what the honest nodes have done so far.
type tally struct {
	heights [nodeCount]int64
	// drops and refusals count the answers to the faulty seat: a closed link, and a withheld vote.
	drops, refusals int
	// chargedFor is the latest height at which the faulty seat has a fault on the chain.
	chargedFor int64
	// longestExtension is the longest of the faulty seat that an honest application has verified.
	longestExtension int
}

// height returns what all honest validators have executed.
func (t tally) height() int64 { return slices.Min(t.heights[:faulty]) }

func newJudge(precommits bool) *judge {
	return &judge{precommits: precommits, blocks: map[int64]outcome{}, accepted: map[verdict]bool{}, executedAt: map[string]int64{}}
}

func (j *judge) locked(work func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	work()
}

// find notes a broken promise. The caller holds mu.
func (j *judge) find(promise error, format string, args ...any) {
	if j.finding == nil {
		j.finding = fmt.Errorf("%w: %s", promise, fmt.Sprintf(format, args...))
	}
}

func (j *judge) now() (t tally) {
	j.locked(func() { t = j.tally })
	return t
}

// heightOf returns the height that executed a marker, or zero.
func (j *judge) heightOf(marker []byte) (height int64) {
	j.locked(func() { height = j.executedAt[string(marker)] })
	return height
}

// signed requires a validator's precommit to be for a block that its application has accepted. The caller holds mu.
func (j *judge) signed(node int, height int64, block string) {
	if node != faulty && !j.accepted[verdict{node, block}] {
		j.find(errUnjudged, "node %d, height %d", node, height)
	}
}

func (j *judge) executed(node int, req *abcitypes.RequestFinalizeBlock, appHash []byte) {
	j.mu.Lock()
	defer j.mu.Unlock()
	this := outcome{string(req.Hash), string(appHash)}
	if first, known := j.blocks[req.Height]; known && first != this {
		j.find(errDisagree, "at height %d node %d has %X, and another has %X", req.Height, node, this, first)
	}
	j.blocks[req.Height], j.tally.heights[node] = this, req.Height
	for _, tx := range req.Txs {
		if bytes.HasPrefix(tx, []byte(invalidPrefix)) {
			j.find(errInvalid, "height %d holds %q", req.Height, tx)
		} else if bytes.HasPrefix(tx, []byte(markerPrefix)) {
			j.executedAt[string(tx)] = req.Height
		}
	}
	for _, vote := range req.DecidedLastCommit.Votes {
		if j.precommits && vote.BlockIdFlag == cmtproto.BlockIDFlagCommit {
			j.signed(j.nodeOf(vote.Validator.Address), req.Height-1, j.blocks[req.Height-1].block)
		}
	}
	for i, fault := range req.Misbehavior {
		if accused := j.nodeOf(fault.Validator.Address); accused != faulty {
			j.find(errInnocent, "node %d, in height %d", accused, req.Height)
		} else if i > 0 {
			j.find(errChargedTwice, "height %d has %d charges", req.Height, len(req.Misbehavior))
		}
		j.tally.chargedFor = max(j.tally.chargedFor, fault.Height)
	}
}

func (j *judge) nodeOf(validator []byte) int {
	return slices.IndexFunc(j.validators, func(a types.Address) bool { return bytes.Equal(a, validator) })
}

// nodeLog is one node's logger.
type nodeLog struct {
	*judge
	node int
}

func (nodeLog) Debug(string, ...any)               {}
func (l nodeLog) Info(msg string, keyvals ...any)  { l.Error(msg, keyvals...) }
func (l nodeLog) Warn(msg string, keyvals ...any)  { l.Error(msg, keyvals...) }
func (l nodeLog) With(...any) log.Logger           { return l }
func (l nodeLog) Error(msg string, keyvals ...any) { l.heard(l.node, msg, fmt.Sprintln(keyvals...)) }

func (j *judge) heard(node int, msg, details string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if msg == "Committed block" || j.finding != nil {
		return
	}
	j.log = append(j.log[max(0, len(j.log)+1-keptLogLines):], fmt.Sprintf("node %d at %d: %s %.300s", node, j.tally.heights[node], msg, strings.TrimSpace(details)))
	peer := slices.IndexFunc(j.ids, func(id p2p.ID) bool { return strings.Contains(details, string(id)) })
	dropped := strings.Contains(details, "dropped: ")
	switch {
	case node == faulty:
	case msg == "Not voting for a proposal":
		j.tally.refusals++
	case msg != "Lost a peer":
	case peer >= 0 && (dropped || !j.leaving[peer] && !j.leaving[node]):
		j.find(errDisconnected, "node %d lost node %d: %s", node, peer, details)
	case dropped:
		j.tally.drops++
	}
}
