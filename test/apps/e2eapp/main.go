// Command e2eapp serves CometBFT's end-to-end test application, and records its
// calls in the file calls.jsonl of its directory.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/cometbft/cometbft/abci/server"
	e2e "github.com/cometbft/cometbft/test/e2e/app"

	"github.com/linsbft/linsbft/test/apps/recorder"
)

func main() {
	address := flag.String("address", "tcp://127.0.0.1:26658", "where to listen")
	transport := flag.String("transport", "socket", "socket or grpc")
	dir := flag.String("dir", "", "where to keep the state")
	config := flag.String("config", "{}", "the application's Config, as JSON")
	var faults faulty
	flag.Int64Var(&faults.divergeAt, "diverge-at", 0, "return a wrong app hash from this height on")
	flag.Int64Var(&faults.refuseAt, "refuse-at", 0, "refuse other validators' vote extensions at this height")
	flag.Parse()
	if err := run(*address, *transport, *dir, *config, faults); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(address, transport, dir, config string, faults faulty) error {
	conf := e2e.DefaultConfig(dir)
	conf.KeyType, conf.VoteExtensionsUpdateHeight = "ed25519", -1
	if err := errors.Join(json.Unmarshal([]byte(config), conf), os.MkdirAll(dir, 0o700)); err != nil {
		return err
	}
	inner, err := e2e.NewApplication(conf)
	if err != nil {
		return err
	}
	calls, err := os.OpenFile(filepath.Join(dir, "calls.jsonl"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer calls.Close()
	faults.Application = inner
	app := recorder.App{Application: &faults, Out: calls}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	if transport == "grpc" {
		return serveGRPC(ctx, address, app)
	}
	socket := server.NewSocketServer(address, app)
	if err := socket.Start(); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}
