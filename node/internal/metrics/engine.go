package metrics

import (
	"fmt"
	"strings"
	"time"

	"github.com/cometbft/cometbft/blocksync"
	cmtconsensus "github.com/cometbft/cometbft/consensus"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/rpcresult"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

var dkgPhases = []string{"keys", "dealing", "complaints", "done"}

// Engine holds the metrics of consensus. On a nil Engine, the methods do nothing.
type Engine struct {
	comet     *cmtconsensus.Metrics
	blockSync *blocksync.Metrics

	epoch, finalHeight, voting, seats, passedOver, lag prometheus.Gauge
	version, ownPower, neededPower, totalPower         prometheus.Gauge
	viewChanges                                        prometheus.Counter
	dkgPhase                                           *prometheus.GaugeVec
	certificates, bytes                                *prometheus.CounterVec

	// Only the loop's calls use the rest.
	last       Standing
	roundBegan time.Time
}

func newEngine(registry prometheus.Registerer, comet *cmtconsensus.Metrics, blockSync *blocksync.Metrics) *Engine {
	with := promauto.With(registry)
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	e := &Engine{
		comet: comet, blockSync: blockSync,
		epoch:       gauge("epoch", "The current epoch."),
		finalHeight: gauge("final_height", "The latest final consensus block, carriers included."),
		voting:      gauge("voting", "1 if this node has a seat and may sign."),
		seats:       gauge("seats", "The size of the committee."),
		version:     gauge("protocol_version", "The current epoch's protocol version."),
		ownPower:    gauge("voting_power", "What this node's vote weighs, or 0 if it does not sign."),
		neededPower: gauge("needed_power", "The least voting power of a quorum."),
		totalPower:  gauge("total_power", "The committee's voting power."),
		passedOver:  gauge("passed_over", "Members left out of the draw because they failed as collectors."),
		lag:         gauge("execution_lag", "Payloads that are final but not executed."),
		viewChanges: with.NewCounter(prometheus.CounterOpts{Name: "view_changes_total", Help: "Rounds that ended without a certificate."}),
		dkgPhase:    with.NewGaugeVec(prometheus.GaugeOpts{Name: "dkg_phase", Help: "1 for this member's phase in the epoch's DKG."}, []string{"phase"}),
		certificates: with.NewCounterVec(
			prometheus.CounterOpts{Name: "certificates_total", Help: "Certificates that made a block final."}, []string{"form"}),
		bytes: with.NewCounterVec(
			prometheus.CounterOpts{Name: "message_bytes_total", Help: "Encoded bytes of the engine's own messages."}, []string{"direction", "type"}),
	}
	e.certificates.WithLabelValues(rpcresult.Form(true))
	e.certificates.WithLabelValues(rpcresult.Form(false))
	return e
}

// Standing is where a node stands.
type Standing struct {
	consensus.Status
	Executed   int64
	CatchingUp bool
}

// Observe takes the loop's state after each step.
func (e *Engine) Observe(now time.Time, s Standing, finals []consensus.Final) {
	if e == nil || s == e.last {
		return
	}
	for _, f := range finals {
		e.certificates.WithLabelValues(rpcresult.Form(len(f.Proof.Certificate.ThresholdSignature) > 0)).Inc()
	}
	sameHeight := s.Position.Height == e.last.Position.Height
	if sameHeight && s.Round > e.last.Round {
		e.viewChanges.Add(float64(s.Round - e.last.Round))
	}
	if !sameHeight || s.Round != e.last.Round {
		if !e.roundBegan.IsZero() {
			e.comet.RoundDurationSeconds.Observe(now.Sub(e.roundBegan).Seconds())
		}
		e.roundBegan = now
	}
	e.last = s
	e.comet.Height.Set(float64(s.Executed + 1))
	e.comet.Rounds.Set(float64(s.Round))
	e.blockSync.Syncing.Set(oneIf(s.CatchingUp))
	e.epoch.Set(float64(s.Epoch.Number()))
	e.finalHeight.Set(float64(s.Final.Height))
	e.voting.Set(oneIf(s.Seat >= 0))
	e.seats.Set(float64(len(s.Epoch.Committee())))
	e.version.Set(float64(s.Epoch.Version()))
	e.ownPower.Set(float64(s.Quorum.Held(func(seat int) bool { return seat == s.Seat })))
	e.neededPower.Set(float64(s.Quorum.Needed()))
	e.totalPower.Set(float64(s.Quorum.Total()))
	e.passedOver.Set(float64(len(s.Tip.PassedOver)))
	e.lag.Set(float64(max(0, s.Final.PayloadHeight-s.Executed)))
	for _, phase := range dkgPhases {
		e.dkgPhase.WithLabelValues(phase).Set(oneIf(phase == s.KeyGenPhase))
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// Sent counts a packet's bytes over all its receivers. It is safe for concurrent use.
func (e *Engine) Sent(packet *nodepb.Packet, bytes int) { e.count("sent", packet, bytes) }

// Received counts a packet. It is safe for concurrent use.
func (e *Engine) Received(packet *nodepb.Packet, bytes int) { e.count("received", packet, bytes) }

func (e *Engine) count(direction string, packet *nodepb.Packet, bytes int) {
	if e != nil {
		e.bytes.WithLabelValues(direction, kindOf(packet)).Add(float64(bytes))
	}
}

// kindOf takes the label from the generated type's name, such as Message_Vote.
func kindOf(packet *nodepb.Packet) string {
	name := fmt.Sprintf("%T", packet.Sum)
	if message := packet.GetConsensus(); message.GetSum() != nil {
		name = fmt.Sprintf("%T", message.Sum)
	}
	return name[strings.LastIndexByte(name, '_')+1:]
}
