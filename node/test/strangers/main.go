// Command strangers opens many connections to a test node, and sends on each what costs
// that node most memory. It talks only to a loopback address, and stops by itself.
package main

import (
	"context"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/netip"
	"os/signal"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	lifetime = 5 * time.Minute
	// redialPause keeps a stranger that is turned away from spinning.
	redialPause = 100 * time.Millisecond
)

type settings struct {
	node  netip.AddrPort
	count int
	acts  []act
	// own is the node's validator address, and other is that of another validator.
	own, other []byte
	// large is the header of a final block with a large payload.
	large *pb.Header
}

func main() {
	log.SetFlags(log.Lmicroseconds)
	s, err := readSettings()
	if err != nil {
		log.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), lifetime)
	defer cancel()
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	c := &crowd{settings: s}
	var strangers sync.WaitGroup
	for i := range s.count {
		// Each act comes over both kinds of connection.
		strangers.Go(func() { c.keepVisiting(ctx, i%len(s.acts), i/len(s.acts)%2 == 0) })
	}
	strangers.Wait()
	log.Printf("sent %d MiB on %d connections", c.sent.Load()>>20, c.visits.Load())
}

func readSettings() (s settings, err error) {
	node := flag.String("node", "", "the node's peer-to-peer address, as 127.0.0.1:port")
	names := flag.String("acts", "", "the acts, separated by commas, which the strangers share out")
	own := flag.String("own", "", "the node's validator address, in hexadecimal")
	other := flag.String("other", "", "another validator's address, in hexadecimal")
	proof := flag.String("proof", "", "the finality proof of a large block, in hexadecimal")
	flag.IntVar(&s.count, "count", 40, "the number of strangers, at most 100")
	flag.Parse()
	if s.node, err = netip.ParseAddrPort(*node); err != nil || !s.node.Addr().IsLoopback() {
		return s, fmt.Errorf("%q is not a loopback address", *node)
	}
	if s.count < 1 || s.count > 100 {
		return s, fmt.Errorf("there are 1 to 100 strangers, not %d", s.count)
	}
	for name := range strings.SplitSeq(*names, ",") {
		if acts[name].step == nil {
			return s, fmt.Errorf("there is no act %q", name)
		}
		s.acts = append(s.acts, acts[name])
	}
	var ownErr, otherErr error
	s.own, ownErr = hex.DecodeString(*own)
	s.other, otherErr = hex.DecodeString(*other)
	encoded, err := hex.DecodeString(*proof)
	var large pb.FinalityProof
	if err := errors.Join(ownErr, otherErr, err, large.Unmarshal(encoded)); err != nil {
		return s, err
	}
	if s.large = large.Header; s.large == nil {
		return s, errors.New("the proof has no header")
	}
	return s, nil
}

// crowd counts what all strangers have done.
type crowd struct {
	settings
	sent, visits atomic.Int64

	mu    sync.Mutex
	steps map[int]int
	done  int
}

// keepVisiting comes back under a new id whenever the node ends the connection.
func (c *crowd) keepVisiting(ctx context.Context, act int, overTLS bool) {
	for ctx.Err() == nil {
		if err := c.visit(ctx, act, overTLS); ctx.Err() == nil {
			log.Print("a connection ended: ", err)
			time.Sleep(redialPause)
		}
	}
}

func (c *crowd) visit(ctx context.Context, act int, overTLS bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	l, err := dial(ctx, c.node, overTLS, &c.sent)
	if err != nil {
		return err
	}
	c.visits.Add(1)
	s := &stranger{settings: &c.settings, link: l}
	for {
		if err := c.acts[act].step(s); err != nil {
			return err
		}
		c.stepped(act)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(c.acts[act].pause):
		}
	}
}

// stepped logs once every act has had its full effect. The strangers go on after that.
func (c *crowd) stepped(act int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.steps == nil {
		c.steps = map[int]int{}
	}
	if c.steps[act]++; c.steps[act] == max(1, c.acts[act].steps*(c.count/len(c.acts))/100) {
		if c.done++; c.done == len(c.acts) {
			log.Print("they have done their worst")
		}
	}
}
