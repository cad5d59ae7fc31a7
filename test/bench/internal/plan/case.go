// Package plan says what the benchmark runs: engines, their variants, cases and suites.
package plan

import (
	"math"
	"time"
)

// Engine is one side of the comparison.
type Engine string

// The engines: LinSBFT's two modes, and CometBFT.
const (
	Pipelined  Engine = "pipelined"
	Compatible Engine = "compatible"
	CometBFT   Engine = "cometbft"
)

// Engines returns all engines, in the order of the reports.
func Engines() []Engine { return []Engine{Pipelined, Compatible, CometBFT} }

// App is the application under the engines.
type App string

// The applications.
const (
	KVStore App = "kvstore"
	EVM     App = "evm"
	SDK     App = "sdk"
)

// TxBytes is the size of a kvstore transaction.
const TxBytes = 180

// Metric names a figure of a run.
type Metric string

// The metrics. A run has only those that it could measure.
const (
	Throughput    Metric = "txs_per_second"
	LatencyMedian Metric = "latency_median_ms"
	LatencyP99    Metric = "latency_p99_ms"
	BlockRate     Metric = "blocks_per_second"
	BytesPerBlock Metric = "wire_bytes_per_block"
	Amplification Metric = "wire_bytes_per_tx_byte_per_receiver"
	EngineCPU     Metric = "engine_cores_per_validator"
	AppCPU        Metric = "app_cores_per_validator"
	ToolCPU       Metric = "tool_cores"
	OtherCPU      Metric = "other_cores"
	PeakMemory    Metric = "peak_memory_mb"
	MemoryGrowth  Metric = "memory_growth"
	TxsPerBlock   Metric = "txs_per_block"
	// SteadyRate is a syncing node's rate from its first block on. Its BlockRate includes its start.
	SteadyRate   Metric = "steady_blocks_per_second"
	DiskPerBlock Metric = "disk_bytes_per_block"
)

// Better reports whether a is a better value of the metric than b.
func (m Metric) Better(a, b float64) bool {
	if m == Throughput || m == BlockRate || m == SteadyRate {
		return a > b
	}
	return a < b
}

// Setup holds the conditions that all engines share in a case.
type Setup struct {
	Validators int `json:"validators"`
	// ByRank gives stake as 1/rank. Otherwise it is equal.
	ByRank bool `json:"by_rank,omitempty"`
	App    App  `json:"app"`
	// Window is the number of transactions in flight, or 0 for no load.
	Window int `json:"window"`
	// BlockTxs caps a block, unless it is 0.
	BlockTxs    int           `json:"block_txs,omitempty"`
	UplinkMbit  int           `json:"uplink_mbit,omitempty"`
	OneWayDelay time.Duration `json:"one_way_delay_ns,omitempty"`
	// Curve replaces LinSBFT's default, unless it is empty.
	Curve string `json:"curve,omitempty"`
	// Dead validators are killed, and HalfSending ones reach only half of the
	// honest. Either kind takes the last indexes.
	Dead           int           `json:"dead,omitempty"`
	HalfSending    int           `json:"half_sending,omitempty"`
	TimeoutPropose time.Duration `json:"timeout_propose_ns"`
	// SyncBlocks, unless it is 0, makes the case time a new node that fetches so many blocks.
	SyncBlocks int `json:"sync_blocks,omitempty"`
}

// Honest returns the number of validators without a fault.
func (s Setup) Honest() int { return s.Validators - s.Dead - s.HalfSending }

// Power returns a validator's stake. The heaviest come last, so that the chain
// does not run, and take the CPU, while most nodes have yet to start.
func (s Setup) Power(validator int) int64 {
	const heaviest = 1_000_000
	if !s.ByRank {
		return 1
	}
	return heaviest / int64(s.Validators-validator)
}

// Linked reports whether two validators connect to each other.
func (s Setup) Linked(v Variant, a, b int) bool {
	low, high := min(a, b), max(a, b)
	if low == high || s.HalfSending > 0 && high >= s.Honest() && low < s.Honest() && (low+high)%2 == 0 {
		return false
	}
	// A thinner mesh is a ring, with chords that keep paths short.
	distance := min(high-low, s.Validators-(high-low))
	switch {
	case v.Has(SixPeers):
		chord := max(2, int(math.Round(math.Cbrt(float64(s.Validators)))))
		return distance == 1 || distance == chord || distance == min(chord*chord, (s.Validators-1)/2)
	case v.Has(ThinMesh):
		return distance == 1 || s.Validators >= 8 && distance == int(math.Ceil(math.Sqrt(float64(s.Validators))))
	default:
		return true
	}
}

// Case is one experiment.
type Case struct {
	Name string `json:"name"`
	// Family is the title of the plot that shows the case.
	Family string `json:"family"`
	// Goal picks the best variant.
	Goal  Metric `json:"goal"`
	Setup Setup  `json:"setup"`

	Warmup   time.Duration `json:"warmup_ns"`
	Duration time.Duration `json:"duration_ns"`
	// Search is CometBFT's. It starts from the best settings known.
	Search Search `json:"-"`
	// OwnOnly leaves CometBFT out, unless it is asked for by name.
	OwnOnly bool `json:"-"`
}

// NeedsNamespaces reports whether the case means nothing on loopback.
func (c Case) NeedsNamespaces() bool {
	return c.Setup.UplinkMbit > 0 || c.Setup.OneWayDelay > 0 || c.Goal == BytesPerBlock
}
