// Command serve serves the register application until it is killed.
package main

import (
	"errors"
	"flag"
	"io/fs"
	"log"
	"os"

	"github.com/cometbft/cometbft/abci/server"

	"github.com/linsbft/linsbft/test/chaos/register"
)

func main() {
	socket := flag.String("socket", "", "the Unix socket to listen on")
	state := flag.String("state", "", "the file that holds the state")
	flag.Parse()
	app, err := register.Open(*state)
	if err != nil {
		log.Fatal(err)
	}
	// A killed run leaves its socket behind.
	if err := os.Remove(*socket); err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Fatal(err)
	}
	service := server.NewSocketServer("unix://"+*socket, app)
	if err := service.Start(); err != nil {
		log.Fatal(err)
	}
	<-service.Quit()
}
