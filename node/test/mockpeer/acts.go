package main

import (
	"log"
	"time"

	"github.com/linsbft/linsbft/consensus"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

var acts = map[string]act{
	// These need a seat.
	"repeated-shares":   {tamper: repeatVote},
	"bad-shares":        {tamper: spoilShare},
	"relabelled-shares": {tamper: relabelVote},
	"hour-ahead":        {tamper: noteProposal, skew: time.Hour},
	"hour-behind":       {tamper: backdateProposal},

	"changed-round": {step: sendChangedRound},
	"changed-epoch": {step: sendChangedEpoch, serve: serveChangedEpoch},
	"changed-chain": {step: sendChangedChain},
	"no-status":     {step: sendChangedRound, claim: func(*nodepb.Status) *nodepb.Status { return nil }},
	"relayed-votes": {step: sendAsRelay},
	"relayed-txs":   {step: sendBatchAsRelay},
	"oversized":     {step: sendOversized},
	"endless":       {step: sendEndless},
	"inflating":     {step: sendInflating},
	"requests":      {step: floodRequests},

	// These meet a node that joins.
	"false-height":   {claim: claimHeight, serve: serveNothing, snapshots: offerFalseHeight},
	"forged-blocks":  {serve: serveForgedBlock},
	"wrong-payloads": {serve: serveWrongPayloads},
	"stall":          {snapshots: offerAndStall},
}

// memory is what the current act has done.
type memory struct {
	name string
	// heights holds those at which the act has struck, until they are final.
	heights  map[uint64]bool
	survived int
	share    []byte
	sent     bool
}

func (m *mock) struck(height uint64) {
	if m.memory.heights == nil {
		m.memory.heights = map[uint64]bool{}
	}
	m.memory.heights[height] = true
}

// noteFinal logs each height at which the act struck and that became final all the same. After an act
// on shares it must have a threshold certificate. A skewed leader is passed over for the rest of the
// epoch, so it mostly strikes before there is a key.
func (m *mock) noteFinal(f consensus.Final) {
	height := f.Block.Header.Height
	threshold := len(f.Proof.Child.ParentCertificate.GetThresholdSignature()) > 0
	if m.memory.heights[height] && (threshold || m.act.skew != 0) {
		m.memory.survived++
		log.Printf("%s: survived %d times", m.memory.name, m.memory.survived)
	}
	delete(m.memory.heights, height)
	if h := f.Block.Header; len(h.PayloadHash) > 0 && h.PayloadHeight%100 == 0 {
		log.Printf("holds %d blocks", h.PayloadHeight)
	}
}
