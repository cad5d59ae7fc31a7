// Package fetch reads RPC results from servers that may be hostile. It bounds
// what they can make it hold and checks each result's form, never its truth.
package fetch

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	maxHeaderBytes = 64 << 10

	answerTimeout = 10 * time.Second
	bodyTimeout   = time.Minute
)

// Server is one RPC server. It is safe for concurrent use.
type Server struct {
	name, base string
	client     *http.Client
}

// Servers parses addresses: host:port, or a URL with http, https, tcp or unix.
func Servers(addresses []string) ([]*Server, error) {
	if len(addresses) == 0 {
		return nil, errors.New("no RPC server is given")
	}
	servers := make([]*Server, len(addresses))
	for i, address := range addresses {
		var err error
		if servers[i], err = newServer(strings.TrimSpace(address)); err != nil {
			return nil, fmt.Errorf("RPC server %q: %w", address, err)
		}
	}
	return servers, nil
}

func newServer(address string) (*Server, error) {
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	name := u.Redacted()
	transport := &http.Transport{ResponseHeaderTimeout: answerTimeout, IdleConnTimeout: answerTimeout, MaxResponseHeaderBytes: maxHeaderBytes}
	transport.DisableCompression = true // or a few bytes sent would cost a whole answer
	dialer := &net.Dialer{Timeout: answerTimeout}
	transport.DialContext = dialer.DialContext
	switch u.Scheme {
	case "http", "https":
	case "tcp":
		u.Scheme = "http"
	case "unix":
		path := u.Host + u.Path
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) { return dialer.DialContext(ctx, "unix", path) }
		u = &url.URL{Scheme: "http", Host: "socket"}
	default:
		return nil, errors.New("the scheme must be http, https, tcp or unix")
	}
	if u.Host == "" {
		return nil, errors.New("it names no host")
	}
	// A redirect would let a server aim requests at hosts that nobody configured.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	client := &http.Client{Transport: transport, CheckRedirect: stay, Timeout: bodyTimeout}
	return &Server{name: name, base: strings.TrimSuffix(u.String(), "/"), client: client}, nil
}

// String returns the address without its password.
func (s *Server) String() string { return s.name }

// First returns the result of the first server for which ask succeeds, or every server's error.
func First[T any](servers []*Server, ask func(*Server) (T, error)) (none T, failures error) {
	for _, s := range servers {
		result, err := ask(s)
		if err == nil {
			return result, nil
		}
		failures = errors.Join(failures, fmt.Errorf("%s: %w", s, err))
	}
	return none, failures
}

func get[T any](ctx context.Context, s *Server, limit int64, route string) (*T, error) {
	return getWith(ctx, s, limit, route, decode[T])
}

func getWith[T any](ctx context.Context, s *Server, limit int64, route string, decode func([]byte) (*T, error)) (*T, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.base+route, nil)
	if err != nil {
		return nil, err
	}
	response, err := s.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, limit+1))
	if err == nil && int64(len(body)) > limit {
		err = fmt.Errorf("the answer is above the limit of %d bytes", limit)
	}
	var result *T
	if err == nil {
		result, err = decode(body)
	}
	if err != nil && response.StatusCode != http.StatusOK && !json.Valid(body) {
		err = fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", route, err)
	}
	return result, nil
}
