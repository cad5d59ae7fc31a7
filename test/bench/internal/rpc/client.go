// Package rpc calls a node over its Unix socket. It decodes only the fields that
// the benchmark needs, because its CPU time is taken from the nodes.
package rpc

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
)

// Client calls one node.
type Client struct {
	Socket    string
	transport *http.Transport
}

// New returns a client for the socket at a path.
func New(socket string) *Client {
	return &Client{Socket: socket, transport: &http.Transport{
		DisableCompression: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		},
	}}
}

// Close drops the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

func (c *Client) post(ctx context.Context, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://localhost/", bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %.200s", response.Status, answer)
	}
	return answer, err
}

type reply[T any] struct {
	ID     int
	Result T
	Error  *struct{ Message, Data string }
}

func call[T any](ctx context.Context, c *Client, method, params string) (T, error) {
	var r reply[T]
	answer, err := c.post(ctx, fmt.Appendf(nil, `{"jsonrpc":"2.0","id":0,"method":%q,"params":{%s}}`, method, params))
	if err == nil {
		err = json.Unmarshal(answer, &r)
	}
	if err != nil {
		return r.Result, fmt.Errorf("%s: %w", method, err)
	}
	if r.Error != nil {
		return r.Result, fmt.Errorf("%s: %s: %s", method, r.Error.Message, r.Error.Data)
	}
	return r.Result, nil
}

func atHeight(height int64) string { return fmt.Sprintf(`"height":"%d"`, height) }

// Submit sends transactions in one request. It returns those that the node
// turned away, as it does when its mempool is full.
func (c *Client) Submit(ctx context.Context, txs [][]byte) (refused [][]byte, err error) {
	body := append(make([]byte, 0, len(txs)*(2*len(txs[0])+80)), '[')
	for i, tx := range txs {
		body = strconv.AppendInt(append(body, `{"jsonrpc":"2.0","id":`...), int64(i), 10)
		body = base64.StdEncoding.AppendEncode(append(body, `,"method":"broadcast_tx_async","params":["`...), tx)
		body = append(body, `"]},`...)
	}
	body[len(body)-1] = ']'
	answer, err := c.post(ctx, body)
	if err != nil || !bytes.Contains(answer, []byte(`"error"`)) {
		return nil, err
	}
	if answer[0] != '[' { // a batch of one gets a bare reply
		answer = fmt.Appendf(nil, "[%s]", answer)
	}
	var replies []reply[struct{}]
	if err := json.Unmarshal(answer, &replies); err != nil {
		return nil, err
	}
	for _, r := range replies {
		switch {
		case r.Error == nil || strings.Contains(r.Error.Data, "already exists"):
		case r.ID < 0 || r.ID >= len(txs):
			return nil, fmt.Errorf("the node refused a whole batch: %s: %s", r.Error.Message, r.Error.Data)
		default:
			refused = append(refused, txs[r.ID])
		}
	}
	return refused, nil
}

// Peers returns the number of the node's peers.
func (c *Client) Peers(ctx context.Context) (int, error) {
	info, err := call[struct {
		Peers int `json:"n_peers,string"`
	}](ctx, c, "net_info", "")
	return info.Peers, err
}

// Status returns the node's height, and whether it is still catching up.
func (c *Client) Status(ctx context.Context) (height int64, syncing bool, err error) {
	status, err := call[struct {
		Sync struct {
			Height  int64 `json:"latest_block_height,string"`
			Syncing bool  `json:"catching_up"`
		} `json:"sync_info"`
	}](ctx, c, "status", "")
	return status.Sync.Height, status.Sync.Syncing, err
}

// Executed returns the height that the node's kvstore has reached, and its count of transactions.
func (c *Client) Executed(ctx context.Context) (height int64, txs int, err error) {
	info, err := call[struct {
		Response struct {
			Height int64 `json:"last_block_height,string"`
			Data   string
		}
	}](ctx, c, "abci_info", "")
	if err != nil {
		return 0, 0, err
	}
	var state struct{ Size int }
	err = json.Unmarshal([]byte(info.Response.Data), &state)
	return info.Response.Height, state.Size, err
}

// HasThresholdKey reports whether a LinSBFT node has left listed certificates behind.
func (c *Client) HasThresholdKey(ctx context.Context) (bool, error) {
	epoch, err := call[struct{ Certificate string }](ctx, c, "epoch", "")
	return epoch.Certificate == "threshold", err
}

// BlockHash returns the hash of the block at a height.
func (c *Client) BlockHash(ctx context.Context, height int64) (string, error) {
	chain, err := call[struct {
		Metas []struct {
			ID struct{ Hash string } `json:"block_id"`
		} `json:"block_metas"`
	}](ctx, c, "blockchain", fmt.Sprintf(`"minHeight":"%d","maxHeight":"%d"`, height, height))
	if err != nil {
		return "", err
	}
	if len(chain.Metas) != 1 || chain.Metas[0].ID.Hash == "" {
		return "", fmt.Errorf("there is no block %d", height)
	}
	return chain.Metas[0].ID.Hash, nil
}

// Txs returns the transactions of a block.
func (c *Client) Txs(ctx context.Context, height int64) ([][]byte, error) {
	result, err := call[struct {
		Block struct{ Data struct{ Txs [][]byte } }
	}](ctx, c, "block", atHeight(height))
	return result.Block.Data.Txs, err
}

// Codes returns the result code of each transaction of a block.
func (c *Client) Codes(ctx context.Context, height int64) ([]uint32, error) {
	result, err := call[struct {
		Results []struct{ Code uint32 } `json:"txs_results"`
	}](ctx, c, "block_results", atHeight(height))
	codes := make([]uint32, len(result.Results))
	for i, r := range result.Results {
		codes[i] = r.Code
	}
	return codes, err
}
