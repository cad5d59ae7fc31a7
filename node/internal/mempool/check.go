package mempool

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"
)

// Checks go to the application in chunks, sized to take about chunkTime.
// That is how long Lock has to wait for one.
const (
	minChunk  = 4
	maxChunk  = 512
	chunkTime = 4 * time.Millisecond
	// A chunk ends with the transaction that reaches chunkBytes. All its
	// responses are held at once, and a refusal often quotes its transaction.
	chunkBytes = 1 << 19
)

// codespace and codeRefused mark a CheckTx response that comes from the
// mempool and not from the application. Its log gives the cause.
const (
	codespace   = "mempool"
	codeRefused = 1
)

// checker is the state of the one goroutine that calls the application.
type checker struct {
	// busy holds while a chunk is with the application.
	busy      bool
	chunkSize int
	// checked counts the new transactions that have left the line, answered or deferred.
	checked int
	// tickets counts the transactions that have joined it.
	tickets uint64
	// outOfTurn says that the chunk went ahead of deferred checks.
	outOfTurn bool
	// peersFirst says whose turn it is to fill a chunk.
	peersFirst bool
	// recheck is the first entry of the pool that has not been checked since the
	// last commit. New transactions wait until it is nil, because an application
	// that counts sequence numbers must first see the earlier ones again.
	recheck *entry
	// starvedSince is when commits began to cut rechecks short while new
	// transactions waited. It is zero if they do not.
	starvedSince time.Time
}

func (m *Mempool) checkLoop() {
	for {
		chunk, kind := m.nextChunk()
		if len(chunk) == 0 {
			select {
			case <-m.work:
				continue
			case <-m.quit:
				return
			}
		}
		began := time.Now()
		responses, err := m.ask(chunk, kind)
		if err != nil {
			m.fail(err)
		}
		m.finishChunk(chunk[:len(responses)], kind, responses, time.Since(began))
	}
}

// nextChunk picks what to check next, or nothing while a commit is under way.
func (m *Mempool) nextChunk() ([]*entry, abci.CheckTxType) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.halted != nil || m.lockers.Load() > 0 {
		return nil, abci.CheckTxType_New
	}
	first, kind := m.checker.recheck, abci.CheckTxType_Recheck
	if first == nil {
		m.checker.starvedSince = time.Time{}
		for more := true; more; more = m.store.checking.count == 0 && m.hasWaiting() {
			m.fillChecking()
			m.deferChecks()
		}
		first, kind = m.store.checking.front, abci.CheckTxType_New
	}
	var chunk []*entry
	if first != nil {
		chunk = make([]*entry, 0, min(first.list.count, m.checker.chunkSize))
	}
	for e, size := first, 0; e != nil && len(chunk) < m.checker.chunkSize && size < chunkBytes; e = e.next {
		chunk, size = append(chunk, e), size+len(e.tx)
	}
	m.checker.busy, m.checker.outOfTurn = len(chunk) > 0, m.store.deferred.count > 0
	return chunk, kind
}

// fillChecking lets clients and peers go first in turn, a chunk at a time so that
// batches stay together. Peers' transactions stay in line while the pool is full,
// which keeps each sender's order.
func (m *Mempool) fillChecking() {
	s := &m.store
	sources := [2]*list{&s.submitted, &s.received}
	if m.checker.peersFirst = !m.checker.peersFirst; m.checker.peersFirst {
		sources = [2]*list{&s.received, &s.submitted}
	}
	for _, from := range sources {
		for from.front != nil && s.checking.count < m.checker.chunkSize && s.checking.bytes < chunkBytes &&
			(from == &s.submitted || m.hasRoomFor(from.front.tx)) {
			m.checker.tickets++
			from.front.ticket = m.checker.tickets
			m.move(from.front, &s.checking)
		}
	}
}

// ask returns the application's responses for a chunk, or for as much of it as
// was sent before Lock was called.
func (m *Mempool) ask(chunk []*entry, kind abci.CheckTxType) (responses []*abci.ResponseCheckTx, err error) {
	// An application in this process may panic, and the gRPC client does once it has stopped.
	defer func() {
		if cause := recover(); cause != nil {
			responses, err = nil, fmt.Errorf("CheckTx panicked: %v\n%s", cause, debug.Stack())
		}
	}()
	if err := m.app.Error(); err != nil {
		return nil, err
	}
	requests := make([]abci.RequestCheckTx, len(chunk))
	for i, e := range chunk {
		requests[i] = abci.RequestCheckTx{Tx: e.tx, Type: kind}
	}
	// Cancelling would make the gRPC client report a broken connection.
	if m.inProcess {
		return m.askInTurn(context.Background(), requests)
	}
	return m.askAhead(context.Background(), requests)
}

// askInTurn saves the wrappers that an asynchronous call allocates.
func (m *Mempool) askInTurn(ctx context.Context, requests []abci.RequestCheckTx) ([]*abci.ResponseCheckTx, error) {
	responses := make([]*abci.ResponseCheckTx, 0, len(requests))
	for i := range requests {
		response, err := m.app.CheckTx(ctx, &requests[i])
		if err != nil {
			return nil, err
		} else if response == nil {
			return nil, errors.New("CheckTx returned no response")
		}
		if responses = append(responses, response); m.lockers.Load() > 0 {
			break
		}
	}
	return responses, nil
}

// askAhead sends all requests before it waits, so that they share a round trip.
func (m *Mempool) askAhead(ctx context.Context, requests []abci.RequestCheckTx) ([]*abci.ResponseCheckTx, error) {
	calls := make([]*abcicli.ReqRes, 0, len(requests))
	for i := range requests {
		call, err := m.app.CheckTxAsync(ctx, &requests[i])
		if err != nil {
			return nil, err
		}
		if calls = append(calls, call); m.lockers.Load() > 0 {
			break
		}
	}
	// Each kind of client has filled in every response when Flush returns.
	if err := errors.Join(m.app.Flush(ctx), m.app.Error()); err != nil {
		return nil, err
	}
	responses := make([]*abci.ResponseCheckTx, len(calls))
	for i, call := range calls {
		if responses[i] = call.Response.GetCheckTx(); responses[i] == nil {
			return nil, errors.New("the connection closed before CheckTx was answered")
		}
	}
	return responses, nil
}

func (m *Mempool) finishChunk(chunk []*entry, kind abci.CheckTxType, responses []*abci.ResponseCheckTx, took time.Duration) {
	var replies replies
	now := time.Now()
	m.mu.Lock()
	retry := false
	for i, e := range chunk {
		// An entry may have been removed while the application had it.
		switch {
		case kind == abci.CheckTxType_New && e.list == &m.store.checking:
			if responses[i].Code != abci.CodeTypeOK && m.deservesRetry(e) {
				e.retried, retry = true, true
			} else {
				m.finishCheck(e, responses[i], now, &replies)
			}
		case kind == abci.CheckTxType_Recheck && e.list == &m.store.pool:
			m.finishRecheck(e, responses[i])
		}
	}
	if retry {
		m.resumeAll()
	}
	m.deferral.load.checking += took.Seconds()
	m.deferral.load.checks += float64(len(chunk))
	switch c := &m.checker; {
	case took > chunkTime:
		c.chunkSize = max(c.chunkSize/2, minChunk)
	case len(chunk) == c.chunkSize:
		c.chunkSize = min(c.chunkSize*2, maxChunk)
	}
	m.checker.busy = false
	m.reportSize()
	m.changed.Broadcast()
	m.mu.Unlock()
	replies.send()
}

func (m *Mempool) finishCheck(e *entry, response *abci.ResponseCheckTx, now time.Time, replies *replies) {
	if response.Code == abci.CodeTypeOK {
		if err := m.runPostCheck(e, response); err != nil {
			response = refusal(err)
		}
	}
	m.checker.checked++
	replies.add(e, response)
	if response.Code != abci.CodeTypeOK {
		m.metrics.FailedTxs.Add(1)
		m.invalid.add(e.key)
		m.hold(e)
		return
	}
	e.gas, e.seenAt, e.stranger = response.GasWanted, now, false
	m.move(e, &m.store.pool)
	m.metrics.TxSizeBytes.Observe(float64(len(e.tx)))
	if e.own {
		m.enqueue(e, now)
	}
	signal(m.available)
}

func (m *Mempool) finishRecheck(e *entry, response *abci.ResponseCheckTx) {
	m.metrics.RecheckTimes.Add(1)
	m.checker.recheck = e.next
	// The pre-check is repeated because the largest block may have shrunk.
	if response.Code != abci.CodeTypeOK || m.runPostCheck(e, response) != nil || m.runPreCheck(e.tx) != nil {
		m.metrics.EvictedTxs.Add(1)
		m.invalid.add(e.key)
		m.hold(e)
	}
}

func (m *Mempool) runPostCheck(e *entry, response *abci.ResponseCheckTx) error {
	if m.postCheck == nil {
		return nil
	}
	return m.postCheck(e.tx, response)
}

func refusal(cause error) *abci.ResponseCheckTx {
	return &abci.ResponseCheckTx{Code: codeRefused, Codespace: codespace, Log: cause.Error()}
}

// replies collects clients' callbacks, to be called once mu is released.
type replies []reply

type reply struct {
	callback func(*abci.ResponseCheckTx)
	response *abci.ResponseCheckTx
}

func (r *replies) add(e *entry, response *abci.ResponseCheckTx) {
	if e.callback != nil {
		*r = append(*r, reply{e.callback, response})
		e.callback = nil
	}
}

func (r *replies) refuse(e *entry, cause error) {
	if e.callback != nil {
		r.add(e, refusal(cause))
	}
}

func (r *replies) send() {
	for _, reply := range *r {
		reply.callback(reply.response)
	}
}
