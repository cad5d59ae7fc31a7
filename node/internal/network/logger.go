package network

import (
	"strings"

	"github.com/cometbft/cometbft/libs/log"
)

// quietLogger moves CometBFT's routine p2p messages to the debug level.
type quietLogger struct {
	log.Logger
	// hideErrors is for the switch, which logs each ordinary disconnection as an
	// error. The Network logs those once, with their reason.
	hideErrors bool
}

// Info implements log.Logger.
func (l quietLogger) Info(msg string, keyvals ...any) { l.Debug(msg, keyvals...) }

// Error implements log.Logger.
func (l quietLogger) Error(msg string, keyvals ...any) {
	// A connection recovers from a panic in a handler, and this is its only trace.
	if l.hideErrors && !strings.HasSuffix(msg, " panicked") {
		l.Debug(msg, keyvals...)
		return
	}
	l.Logger.Error(msg, keyvals...)
}

// With implements log.Logger.
func (l quietLogger) With(keyvals ...any) log.Logger {
	return quietLogger{Logger: l.Logger.With(keyvals...), hideErrors: l.hideErrors}
}
