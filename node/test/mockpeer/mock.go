package main

import (
	"crypto/rand"
	"errors"
	"log"
	"math"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"

	"github.com/linsbft/linsbft/consensus"
	bls "github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/home"
	"github.com/linsbft/linsbft/node/internal/network"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	tickInterval   = 20 * time.Millisecond
	statusInterval = 500 * time.Millisecond
	maxFinals      = 100_000
)

// mock hosts a state machine with no application: it votes for any payload and proposes only carriers.
type mock struct {
	settings
	key       crypto.PrivKey
	chain     consensus.Chain
	network   *network.Network
	snapshots *snapshotReactor
	inbox     chan func()

	// The loop owns the rest.
	machine *consensus.Machine
	finals  []consensus.Final
	act     act
	memory  memory
}

func run(s settings) error {
	m, err := newMock(s)
	if err != nil {
		return err
	}
	next := make(chan os.Signal, 1)
	signal.Notify(next, syscall.SIGUSR1)
	m.nextAct()
	if err := m.network.Start(); err != nil {
		return err
	}
	ticks, statuses, end := time.Tick(tickInterval), time.Tick(statusInterval), time.After(lifetime)
	for {
		select {
		case event := <-m.inbox:
			event()
		case <-ticks:
			m.tick()
		case <-statuses:
			for _, id := range m.network.Peers() {
				m.tellStatus(id)
			}
			m.snapshots.refresh()
		case <-next:
			m.nextAct()
		case <-end:
			return errors.New("its time is up")
		}
		if err := m.perform(); err != nil {
			return err
		}
	}
}

func newMock(s settings) (*mock, error) {
	nodeKey, nodeErr := home.ReadKey(s.conf.NodeKeyFile())
	key, err := home.ReadKey(s.conf.PrivValidatorKeyFile())
	if err := errors.Join(nodeErr, err); err != nil {
		return nil, err
	}
	params := s.genesis.Params
	m := &mock{settings: s, key: key, inbox: make(chan func(), 256), snapshots: newSnapshotReactor(acts[s.acts[0]].snapshots)}
	m.chain = consensus.Chain{ID: s.genesis.Doc.ChainID, FaultModel: consensus.FaultModel(params.FaultModel), Scheme: consensus.BLS{
		Curve: bls.Curve(params.Curve), Band: bls.Band(params.Band), Rand: rand.Reader,
		Secrets: store.Secrets(filepath.Join(s.conf.RootDir, "mock-secrets")).ForEpoch,
	}}
	m.machine, err = consensus.New(consensus.Config{
		Chain: m.chain, Address: key.PubKey().Address(), Signer: key,
		Timing: consensus.Timing{Timeout: s.conf.Consensus.TimeoutPropose, ClockTolerance: time.Minute},
	}, consensus.Stored{Epoch: &s.record}, time.Now())
	if err != nil {
		return nil, err
	}
	m.network, err = network.New(network.Config{
		Node: s.conf, NodeKey: &p2p.NodeKey{PrivKey: nodeKey}, ValidatorKey: key, ChainID: m.chain.ID, GenesisParams: params.String(),
		Reactors: map[string]p2p.Reactor{"STATESYNC": m.snapshots},
	})
	if err != nil {
		return nil, err
	}
	var validators []crypto.PubKey
	for _, v := range s.genesis.Doc.Validators {
		validators = append(validators, v.PubKey)
	}
	m.network.SetValidators(validators)
	m.network.Handle(network.Consensus, m)
	m.network.Handle(network.Sync, m)
	return m, nil
}

func (m *mock) nextAct() {
	if len(m.acts) > 0 {
		log.Print("starting ", m.acts[0])
		m.act, m.memory, m.acts = acts[m.acts[0]], memory{name: m.acts[0]}, m.acts[1:]
	}
}

// PeerUp implements [network.Handler].
func (m *mock) PeerUp(id p2p.ID) { m.inbox <- func() { m.tellStatus(id) } }

// PeerDown implements [network.Handler].
func (m *mock) PeerDown(p2p.ID) {}

// Receive implements [network.Handler].
func (m *mock) Receive(message network.Message) {
	var packet nodepb.Packet
	if packet.Unmarshal(message.Body) == nil {
		m.inbox <- func() { m.handle(message.Peer, &packet) }
	}
}

func (m *mock) handle(from p2p.ID, packet *nodepb.Packet) {
	msg := packet.GetConsensus()
	switch {
	case packet.GetStatus().GetPosition() != nil:
		m.machine.Hint(time.Now(), consensus.Peer(from), *packet.GetStatus().Position)
	case msg.GetChainRequest() != nil:
		log.Print("asked for blocks by ", from)
		if m.act.serve != nil {
			chain := &pb.Chain{Id: msg.GetChainRequest().Id, Entries: m.act.serve(m, msg.GetChainRequest())}
			m.send(from, network.Sync, wrap(&pb.Message{Sum: &pb.Message_Chain{Chain: chain}}))
		}
	case msg != nil:
		if err := m.machine.Receive(time.Now(), consensus.Peer(from), msg); err != nil {
			log.Print("a bad message: ", err)
		}
	}
}

func (m *mock) tick() {
	m.machine.Tick(time.Now())
	if m.act.step != nil && m.machine.Status().Certificate != nil {
		for _, id := range m.network.Peers() {
			m.act.step(m, id)
		}
	}
}

// perform does what the machine asks for, until it asks for no more answers.
func (m *mock) perform() error {
	for again := true; again; {
		status := m.machine.Status()
		m.machine.SetDue(time.Now(), status.Seat == status.Leader())
		out := m.machine.Drain()
		if out.Err != nil {
			return out.Err
		}
		if m.finals = append(m.finals, out.Final...); len(m.finals) > maxFinals {
			return errors.New("the chain is too long")
		}
		for _, f := range out.Final {
			m.noteFinal(f)
		}
		for _, envelope := range out.Send {
			m.route(envelope)
		}
		for _, f := range out.Fetch {
			f.Request.PayloadsFrom = math.MaxInt64
			m.network.Expect(p2p.ID(f.Peer))()
			m.send(p2p.ID(f.Peer), network.Sync, wrap(&pb.Message{Sum: &pb.Message_ChainRequest{ChainRequest: f.Request}}))
		}
		for _, v := range out.Validate {
			m.machine.Validated(time.Now(), v, true)
		}
		if out.Build != nil {
			m.machine.Built(time.Now().Add(m.act.skew), out.Build, consensus.Content{Execution: out.Build.Execution})
		}
		again = out.Build != nil || len(out.Validate) > 0
	}
	return nil
}

func (m *mock) route(envelope consensus.Envelope) {
	messages := []*pb.Message{envelope.Message}
	if m.act.tamper != nil {
		messages = m.act.tamper(m, envelope.Message)
	}
	for _, msg := range messages {
		if envelope.To == nil {
			m.network.Broadcast(network.Consensus, encode(wrap(msg)))
		} else {
			m.network.Send(network.Address(envelope.To), network.Consensus, encode(wrap(msg)))
		}
	}
}

func (m *mock) tellStatus(to p2p.ID) {
	s := m.machine.Status()
	status := &nodepb.Status{Position: &s.Position, FinalHeight: s.Final.Height, Base: 1, Executed: s.Final.PayloadHeight}
	if m.act.claim != nil {
		status = m.act.claim(status)
	}
	if status != nil {
		m.send(to, network.Consensus, &nodepb.Packet{Sum: &nodepb.Packet_Status{Status: status}})
	}
}

func (m *mock) send(to p2p.ID, channel network.Channel, packet *nodepb.Packet) {
	m.network.SendPeer(to, channel, encode(packet))
}

func sign(key crypto.PrivKey, msg []byte) []byte {
	signature, err := key.Sign(msg)
	if err != nil {
		log.Fatal(err)
	}
	return signature
}

func wrap(msg *pb.Message) *nodepb.Packet {
	return &nodepb.Packet{Sum: &nodepb.Packet_Consensus{Consensus: msg}}
}

func encode(packet *nodepb.Packet) []byte {
	body, err := packet.Marshal()
	if err != nil {
		log.Fatal(err)
	}
	return body
}
