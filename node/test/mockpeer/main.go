// Command mockpeer is a faulty peer for the end-to-end tests. It runs on a test
// node's home, follows the chain with the real state machine, and misbehaves as told.
// It talks only to loopback addresses, and stops by itself.
package main

import (
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"log"
	"strings"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/internal/home"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const lifetime = 10 * time.Minute

// act is one way to misbehave. Whatever it leaves nil, the peer does honestly or not at all.
type act struct {
	// step runs at each tick for each peer, once the mock holds a certificate.
	step func(m *mock, to p2p.ID)
	// tamper replaces a message of the mock's own seat.
	tamper func(m *mock, msg *pb.Message) []*pb.Message
	// skew is added to the clock when the mock makes a block.
	skew time.Duration
	// claim changes the status, and returns nil to send none.
	claim func(*nodepb.Status) *nodepb.Status
	// serve answers a request for blocks.
	serve func(m *mock, request *pb.ChainRequest) []*pb.ChainEntry
	// snapshots is what it offers to a node in state sync.
	snapshots offer
}

type settings struct {
	conf    *cfg.Config
	genesis *home.Genesis
	record  pb.EpochRecord
	acts    []string
	// otherKeys are the validators' keys, as they would sign on another chain.
	otherKeys []crypto.PrivKey
}

func main() {
	log.SetFlags(log.Lmicroseconds)
	s, err := readSettings()
	if err == nil {
		err = run(s)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func readSettings() (s settings, err error) {
	root := flag.String("home", "", "the node's home")
	record := flag.String("record", "", "the record of the first epoch, in hexadecimal")
	names := flag.String("acts", "", "the acts, separated by commas; SIGUSR1 starts the next")
	flag.Parse()
	for name := range strings.SplitSeq(*names, ",") {
		if _, known := acts[name]; !known {
			return s, fmt.Errorf("there is no act %q", name)
		}
		s.acts = append(s.acts, name)
	}
	for _, path := range flag.Args() {
		key, err := home.ReadKey(path)
		if err != nil {
			return s, err
		}
		s.otherKeys = append(s.otherKeys, key)
	}
	if s.conf, err = home.LoadConfig(*root); err != nil {
		return s, err
	}
	if s.genesis, err = home.LoadGenesis(s.conf.GenesisFile()); err != nil {
		return s, err
	}
	encoded, err := hex.DecodeString(*record)
	return s, errors.Join(err, s.record.Unmarshal(encoded), confine(s.conf.P2P))
}

// confine keeps the mock to the loopback peers that its configuration names.
func confine(conf *cfg.P2PConfig) error {
	conf.PexReactor, conf.Seeds, conf.SendRate = false, "", 0
	if conf.LibP2PEnabled() {
		return errors.New("the mock peer does not run on libp2p")
	}
	for _, address := range append(strings.Split(conf.PersistentPeers, ","), conf.ListenAddress) {
		if !strings.Contains(address, "@127.0.0.1:") && !strings.HasPrefix(address, "tcp://127.0.0.1:") {
			return fmt.Errorf("%q is not on loopback", address)
		}
	}
	return nil
}
