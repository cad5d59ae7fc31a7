package fetch

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func serve(t *testing.T, handler http.HandlerFunc) *Server {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	servers, err := Servers([]string{strings.TrimPrefix(server.URL, "http://")})
	require.NoError(t, err)
	return servers[0]
}

func TestBadAnswers(t *testing.T) {
	const limit = 1 << 20
	for want, body := range map[string]string{
		"above the limit":      strings.Repeat(" ", limit+1),
		"too many parts":       `{"result":[` + strings.Repeat("{},", 2*grace) + "{}]}",
		"not JSON-RPC":         "<html>",
		"malformed":            `{"result":"text"}`,
		`says "Oops: \x1b[2J"`: `{"error":{"message":"Oops","data":"\u001b[2J"}}`,
	} {
		server := serve(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) })
		_, err := get[struct{ Height int64 }](t.Context(), server, limit, "/")
		require.ErrorContains(t, err, want)
	}
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/elsewhere" {
			t.Error("the redirect was followed")
			return
		}
		http.Redirect(w, r, "/elsewhere", http.StatusFound)
	})
	_, err := server.Height(t.Context())
	require.ErrorContains(t, err, "HTTP status 302")
}

func TestAddresses(t *testing.T) {
	for address, base := range map[string]string{
		"localhost:1": "http://localhost:1", "tcp://localhost:1/": "http://localhost:1",
		"https://user:secret@localhost/rpc": "https://user:secret@localhost/rpc", "unix:///run/rpc": "http://socket",
	} {
		servers, err := Servers([]string{address})
		require.NoError(t, err)
		require.Equal(t, base, servers[0].base)
		require.NotContains(t, servers[0].String(), "secret")
	}
	for _, addresses := range [][]string{nil, {""}, {"ftp://localhost"}} {
		_, err := Servers(addresses)
		require.Error(t, err)
	}
}
