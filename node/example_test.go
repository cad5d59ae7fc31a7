package node_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/cometbft/cometbft/abci/example/kvstore"

	"github.com/linsbft/linsbft/node"
)

// A chain of one validator around an application, in one process.
func Example() {
	home, err := os.MkdirTemp("", "embedded")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(home) //nolint:errcheck // a temporary directory

	conf, err := node.Init(home, node.Compatible)
	if err != nil {
		log.Panic(err)
	}
	conf.RPC.ListenAddress, conf.P2P.ListenAddress = "", "tcp://127.0.0.1:0"

	ctx, stop := context.WithCancel(context.Background())
	use := func(client node.Client) {
		defer stop()
		if _, err := client.BroadcastTxCommit(ctx, []byte("name=satoshi")); err != nil {
			log.Panic(err)
		}
		answer, err := client.ABCIQuery(ctx, "", []byte("name"))
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(string(answer.Response.Value))
	}
	err = node.Run(ctx, conf,
		node.WithApplication(kvstore.NewInMemoryApplication()),
		node.WithStarted(func(client node.Client) { go use(client) }))
	if err != nil {
		log.Panic(err)
	}
	// Output: satoshi
}
