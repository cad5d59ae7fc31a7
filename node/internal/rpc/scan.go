package rpc

import (
	"bytes"
	"encoding/base64"

	"github.com/cometbft/cometbft/types"
)

const (
	asyncMethod = "broadcast_tx_async"
	syncMethod  = "broadcast_tx_sync"
	// CometBFT reads a numeric id as a float, which holds this many digits exactly.
	maxIDDigits  = 15
	maxIDLetters = 64
)

// submission is a call to one of the two methods. id points into the request's body.
type submission struct {
	id   []byte
	tx   types.Tx
	sync bool
}

// parseSubmissions returns nil unless every call is a plain submission: no escapes,
// no unknown or repeated members, and an id that CometBFT echoes byte for byte.
func parseSubmissions(body []byte) []submission {
	s := scanner{body}
	batch := s.take("[")
	var calls []submission
	for more := true; more; more = batch && s.take(",") {
		call, ok := s.call()
		if !ok {
			return nil
		}
		calls = append(calls, call)
	}
	if batch && !s.take("]") {
		return nil
	}
	if s.skipSpace(); len(s.rest) > 0 {
		return nil
	}
	return calls
}

// scanner reads the small part of JSON that plain submissions use, in one pass.
type scanner struct{ rest []byte }

func (s *scanner) skipSpace() {
	for len(s.rest) > 0 && (s.rest[0] == ' ' || s.rest[0] == '\n' || s.rest[0] == '\t' || s.rest[0] == '\r') {
		s.rest = s.rest[1:]
	}
}

// take consumes a token if it comes next.
func (s *scanner) take(token string) bool {
	s.skipSpace()
	if len(s.rest) < len(token) || string(s.rest[:len(token)]) != token {
		return false
	}
	s.rest = s.rest[len(token):]
	return true
}

// text consumes up to the next quote but one. The caller must refuse escapes and control characters.
func (s *scanner) text() (text []byte, ok bool) {
	if s.take(`"`) {
		text, s.rest, ok = bytes.Cut(s.rest, []byte(`"`))
	}
	return text, ok
}

func (s *scanner) call() (call submission, ok bool) {
	if !s.take("{") {
		return call, false
	}
	var versioned, named bool
	for more := true; more; more = s.take(",") {
		name, found := s.text()
		switch {
		case !found || !s.take(":"):
			return call, false
		case string(name) == "jsonrpc" && !versioned:
			versioned, ok = true, s.take(`"2.0"`)
		case string(name) == "method" && !named:
			call.sync = s.take(`"` + syncMethod + `"`)
			named, ok = true, call.sync || s.take(`"`+asyncMethod+`"`)
		case string(name) == "id" && call.id == nil:
			call.id, ok = s.id()
		case string(name) == "params" && call.tx == nil:
			call.tx, ok = s.params()
		default:
			ok = false
		}
		if !ok {
			return call, false
		}
	}
	return call, s.take("}") && named && call.id != nil && call.tx != nil
}

func (s *scanner) id() ([]byte, bool) {
	s.skipSpace()
	start := s.rest
	if bytes.HasPrefix(start, []byte(`"`)) {
		text, ok := s.text()
		return start[:len(start)-len(s.rest)], ok && len(text) <= maxIDLetters && !bytes.ContainsFunc(text, isNotWord)
	}
	digits, negative := bytes.CutPrefix(start, []byte("-"))
	count := 0
	for count < len(digits) && '0' <= digits[count] && digits[count] <= '9' {
		count++
	}
	s.rest = digits[count:]
	plain := count > 0 && count <= maxIDDigits && (digits[0] != '0' || count == 1 && !negative)
	return start[:len(start)-len(s.rest)], plain
}

func isNotWord(r rune) bool {
	return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '_' && r != '-'
}

func (s *scanner) params() (types.Tx, bool) {
	closing := "]"
	if !s.take("[") {
		if closing = "}"; !s.take("{") || !s.take(`"tx"`) || !s.take(":") {
			return nil, false
		}
	}
	text, ok := s.text()
	if !ok || len(text) == 0 || !s.take(closing) {
		return nil, false
	}
	tx, err := base64.StdEncoding.AppendDecode(nil, text)
	// The decoder skips line breaks, which JSON forbids here.
	return tx, err == nil && base64.StdEncoding.EncodedLen(len(tx)) == len(text)
}
