package rpc

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/cometbft/cometbft/rpc/jsonrpc/client"
	"github.com/cometbft/cometbft/types"
)

// Commit is the news that a node has executed and committed a block.
type Commit struct {
	Height int64
	Txs    int
	At     time.Time
}

// Watch calls each for every new block, in order, until ctx ends. It uses the
// NewBlockEvents event, which counts a block's transactions without carrying them.
func (c *Client) Watch(ctx context.Context, each func(Commit)) error {
	socket, err := client.NewWS("unix://"+c.Socket, "/websocket", client.MaxReconnectAttempts(0))
	if err != nil {
		return err
	}
	if err := socket.Start(); err != nil {
		return err
	}
	defer func() { _ = socket.Stop() }() // it stops by itself when the connection breaks
	if err := socket.Subscribe(ctx, types.EventQueryNewBlockEvents.String()); err != nil {
		return err
	}
	var last int64
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case response, open := <-socket.ResponsesCh:
			if !open {
				return errors.New("the node closed the subscription")
			}
			if response.Error != nil {
				return response.Error
			}
			commit, err := parseCommit(response.Result)
			switch {
			case err != nil:
				return err
			case commit.Height == 0: // the answer to Subscribe
			case last > 0 && commit.Height != last+1:
				return fmt.Errorf("block %d was announced after block %d", commit.Height, last)
			default:
				last = commit.Height
				each(commit)
			}
		}
	}
}

func parseCommit(result []byte) (Commit, error) {
	var event struct {
		Data struct {
			Value struct {
				Height int64 `json:"height,string"`
				Txs    int   `json:"num_txs,string"`
			}
		}
	}
	err := json.Unmarshal(result, &event)
	return Commit{Height: event.Data.Value.Height, Txs: event.Data.Value.Txs, At: time.Now()}, err
}
