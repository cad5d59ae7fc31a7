package app

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"strings"
	"sync"
	"time"

	abcicli "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtnet "github.com/cometbft/cometbft/libs/net"
	"github.com/cometbft/cometbft/libs/service"
)

const (
	socketBufferBytes = 64 << 10
	// autoFlushAfter is for callers who send checks and no flush.
	autoFlushAfter = 20 * time.Millisecond
)

var errSocketClosed = errors.New("the connection to the application is closed")

// socket is a client of ABCI's socket protocol. CometBFT's own never answers a call made after the
// connection broke, flushes after every check, and spins a core while the application does not read.
type socket struct {
	service.BaseService
	// BaseApplication fills in the calls that only [Calls] can make.
	abci.BaseApplication
	conn net.Conn

	// writing keeps requests in the order of waiting.
	writing sync.Mutex
	out     *bufio.Writer
	// autoFlush is nil unless a check has yet to be followed by a flush.
	autoFlush *time.Timer

	mu sync.Mutex
	// waiting holds the calls without an answer. Callers wait for theirs, or for a chunk of checks.
	waiting  []*abcicli.ReqRes
	err      error
	listener abcicli.Callback
}

// dialSocket calls ended once, when the connection is over.
func dialSocket(address string, ended func(error)) (*socket, error) {
	conn, err := cmtnet.Connect(address)
	if err != nil {
		return nil, err
	}
	s := &socket{conn: conn, out: bufio.NewWriterSize(conn, socketBufferBytes)}
	s.BaseService = *service.NewBaseService(nil, "socket", s)
	go func() {
		ended(s.fail(s.read()))
		s.release()
	}()
	return s, nil
}

// Close fails the calls that wait, and all later ones.
func (s *socket) Close() error {
	_ = s.fail(errSocketClosed)
	return nil
}

// fail ends the connection, and returns the first cause that it was given.
func (s *socket) fail(cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = cmp.Or(s.err, cause)
	_ = s.conn.Close() // fails only if it is closed already
	return s.err
}

// release wakes the callers of a failed connection. No call joins them after that.
func (s *socket) release() {
	for call := s.nextCall(); call != nil; call = s.nextCall() {
		call.Done()
	}
}

func (s *socket) nextCall() (call *abcicli.ReqRes) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.waiting) > 0 {
		call, s.waiting[0], s.waiting = s.waiting[0], nil, s.waiting[1:]
	}
	return call
}

func (s *socket) read() error {
	for in := bufio.NewReaderSize(s.conn, socketBufferBytes); ; {
		response := &abci.Response{}
		if err := abci.ReadMessage(in, response); err != nil {
			return fmt.Errorf("read message: %w", err)
		}
		if exception := response.GetException(); exception != nil {
			return errors.New(exception.Error)
		}
		call := s.nextCall()
		if call == nil {
			return fmt.Errorf("the application sent %T unasked", response.Value)
		}
		// Checked here, since after a skipped answer the caller would wait for its flush forever.
		if !sameKind(call.Request, response) {
			err := s.fail(fmt.Errorf("the application answered %T with %T", call.Request.Value, response.Value))
			call.Done()
			return err
		}
		call.Response = response
		call.Done()
		s.mu.Lock()
		listener := s.listener
		s.mu.Unlock()
		if listener != nil {
			listener(call.Request, response)
		}
		call.InvokeCallback()
	}
}

// sameKind relies on the generated names: Response_Echo answers Request_Echo.
func sameKind(request *abci.Request, response *abci.Response) bool {
	kind := func(value any) string {
		_, name, _ := strings.Cut(reflect.TypeOf(value).String(), "_")
		return name
	}
	return response.Value != nil && kind(request.Value) == kind(response.Value)
}

// send buffers a request. Only a flush request makes either side write.
func (s *socket) send(request *abci.Request) (*abcicli.ReqRes, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	call := abcicli.NewReqRes(request)
	s.mu.Lock()
	err := s.err
	if err == nil {
		s.waiting = append(s.waiting, call)
	}
	s.mu.Unlock()
	if err != nil {
		return nil, err
	}
	s.planFlush(request)
	if err = abci.WriteMessage(request, s.out); err == nil && request.GetFlush() != nil {
		err = s.out.Flush()
	}
	if err != nil {
		return nil, s.fail(fmt.Errorf("write message: %w", err))
	}
	return call, nil
}

// planFlush needs the writing lock.
func (s *socket) planFlush(request *abci.Request) {
	switch {
	case request.GetFlush() != nil && s.autoFlush != nil:
		s.autoFlush.Stop()
		s.autoFlush = nil
	case request.GetCheckTx() != nil && s.autoFlush == nil:
		s.autoFlush = time.AfterFunc(autoFlushAfter, func() { _, _ = s.send(abci.ToRequestFlush()) })
	}
}

// answer waits for the response to a call.
func answer[Response any](s *socket, call *abcicli.ReqRes, get func(*abci.Response) *Response) (*Response, error) {
	if call.Wait(); call.Response == nil {
		return nil, s.Error()
	}
	return get(call.Response), nil
}

// ask makes one call. It cannot be cancelled, since the application would go on with it.
func ask[Response any](s *socket, request *abci.Request, get func(*abci.Response) *Response) (*Response, error) {
	call, err := s.send(request)
	if err == nil {
		err = s.Flush(context.Background())
	}
	if err != nil {
		return nil, err
	}
	return answer(s, call, get)
}

// askAny is an [AskFunc].
func (s *socket) askAny(request *abci.Request) (*abci.Response, error) {
	return ask(s, request, func(response *abci.Response) *abci.Response { return response })
}

// Flush returns once every earlier call has its response.
func (s *socket) Flush(context.Context) error {
	call, err := s.send(abci.ToRequestFlush())
	if err == nil {
		_, err = answer(s, call, (*abci.Response).GetFlush)
	}
	return err
}

func (s *socket) CheckTxAsync(_ context.Context, r *abci.RequestCheckTx) (*abcicli.ReqRes, error) {
	return s.send(abci.ToRequestCheckTx(r))
}

func (s *socket) Error() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

func (s *socket) SetResponseCallback(listener abcicli.Callback) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listener = listener
}
