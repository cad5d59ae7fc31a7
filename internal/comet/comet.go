// Package comet hides what differs between the CometBFT releases that a node can be built with:
// v0.38.21 and later, v0.39 and v0.40. A program picks one with a replace line, which build tags
// cannot follow, so this package asks at run time. It names nothing that a release lacks.
package comet

import (
	"bytes"
	"encoding/json"
	"reflect"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/types"
)

// MempoolTypeApp is the mempool.type, from v0.39 on, under which the application keeps the transactions.
const MempoolTypeApp = "app"

const defaultTimeTolerance = time.Minute

// field returns a field of the struct that holder points to, or else absent.
func field[T any](holder any, name string, absent T) T {
	if f := reflect.ValueOf(holder).Elem().FieldByName(name); f.IsValid() {
		if value, ok := reflect.TypeAssert[T](f); ok {
			return value
		}
	}
	return absent
}

// SetField sets a field of the struct that holder points to, and reports whether this release has it.
func SetField(holder any, name string, value any) bool {
	f := reflect.ValueOf(holder).Elem().FieldByName(name)
	if !f.IsValid() || !reflect.TypeOf(value).AssignableTo(f.Type()) {
		return false
	}
	f.Set(reflect.ValueOf(value))
	return true
}

// TimeTolerance returns block_time_tolerance, or its default where that is zero or unknown.
func TimeTolerance(conf *cfg.ConsensusConfig) time.Duration {
	if tolerance := field(conf, "BlockTimeTolerance", time.Duration(0)); tolerance > 0 {
		return tolerance
	}
	return defaultTimeTolerance
}

// EventBusCapacity returns event_bus_buffer_capacity.
func EventBusCapacity(conf *cfg.Config) int { return field(conf, "EventBusBufferCapacity", 0) }

// Libp2pEnabled reports whether p2p.libp2p.enabled is set. v0.38 does not read that key.
func Libp2pEnabled(conf *cfg.P2PConfig) bool {
	newer, ok := any(conf).(interface{ LibP2PEnabled() bool })
	return ok && newer.LibP2PEnabled()
}

// Warn logs a warning, or an error on v0.38, which has no such level.
func Warn(logger log.Logger, message string, keyvals ...any) {
	if newer, ok := logger.(interface{ Warn(string, ...any) }); ok {
		newer.Warn(message, keyvals...)
		return
	}
	logger.Error(message, keyvals...)
}

// OfferSwitch gives a reactor's SetSwitch a wrapped switch. v0.38 takes only the switch itself, and is left as it is.
func OfferSwitch[Switch any](setSwitch func(Switch), wrapped any) {
	if sw, ok := wrapped.(Switch); ok {
		setSwitch(sw)
	}
}

// RepeatCounter returns what counts a transaction that had been received before. v0.38 has no such metric.
func RepeatCounter(metrics *mempool.Metrics) func() {
	counter := field(metrics, "AlreadyReceivedTxs", mempool.NopMetrics().FailedTxs)
	return func() { counter.Add(1) }
}

// QueueGauge returns what reports the messages that wait for a peer. v0.38 has no such metric.
func QueueGauge(metrics *p2p.Metrics) func(peer p2p.ID, messages int) {
	gauge := field(metrics, "PeerSendQueueSize", p2p.NopMetrics().Peers)
	return func(peer p2p.ID, messages int) { gauge.With("peer_id", string(peer)).Set(float64(messages)) }
}

// ParamsJSON encodes consensus parameters alike in every release. v0.38 lacks their last section.
func ParamsJSON(params *types.ConsensusParams) (json.RawMessage, error) {
	encoded, err := json.Marshal(params)
	if err != nil || params == nil || bytes.Contains(encoded, []byte(`"authority":`)) {
		return encoded, err
	}
	return append(encoded[:len(encoded)-1], `,"authority":{"authority":""}}`...), nil
}
