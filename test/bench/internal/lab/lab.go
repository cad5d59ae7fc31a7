// Package lab builds the network of one run: a namespace for each validator,
// joined by a bridge that has no way out, or else plain loopback.
package lab

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"
)

// MaxHosts is what the subnet holds.
const MaxHosts = 250

const (
	device = "eth0"
	// queueBytes holds a few packets for each of 63 peers, so that an uplink delays rather than drops.
	queueBytes = 512 << 10
	// These ports lie below the range from which outgoing connections take theirs.
	firstPort, lastPort = 21000, 32000
)

// Lab is a set of hosts that can reach each other.
type Lab struct {
	Hosts []*Host
	// hub holds the bridge, and is nil on loopback.
	hub      *Host
	taps     []*os.File
	nextPort int
}

// Probe returns why namespaces cannot be used here, or nil if they can.
func Probe() error {
	l, err := New(1, 0)
	if err != nil {
		return err
	}
	defer l.Close()
	return l.Limit(1)
}

// Loopback returns hosts that share 127.0.0.1.
func Loopback(hosts int) (*Lab, error) {
	l := &Lab{nextPort: firstPort}
	for range hosts {
		h, err := newHost("127.0.0.1", false)
		if err != nil {
			return nil, err
		}
		l.Hosts = append(l.Hosts, h)
	}
	return l, nil
}

// New returns hosts in namespaces, whose frames take delay to reach each other.
func New(hosts int, delay time.Duration) (*Lab, error) {
	hub, err := newHost("", true)
	if err != nil {
		return nil, err
	}
	l := &Lab{hub: hub, nextPort: firstPort}
	if err := l.build(hosts, delay); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func ipOf(i int) string   { return fmt.Sprintf("10.77.0.%d", i+1) }
func macOf(i int) string  { return fmt.Sprintf("02:00:00:00:00:%02x", i+1) }
func portOf(i int) string { return fmt.Sprintf("port%d", i) }

func (l *Lab) build(hosts int, delay time.Duration) error {
	// Without IPv6 addresses and with fixed neighbours, only the nodes send anything.
	bridge := []string{"link add name br0 type bridge mcast_snooping 0", "link set dev br0 addrgenmode none", "link set dev br0 up"}
	netem := delay > 0 && l.hub.batch("tc", "qdisc add dev lo root netem delay 1ms") == nil
	var cables []string
	for i := range hosts {
		h, err := newHost(ipOf(i), true)
		if err != nil {
			return err
		}
		l.Hosts = append(l.Hosts, h)
		if delay == 0 || netem {
			cables = append(cables, fmt.Sprintf("link add name %s type veth peer name %s netns %d", portOf(i), device, h.threadID))
		} else if err := l.slowCable(i, delay); err != nil {
			return err
		}
		cables = append(cables, "link set dev "+portOf(i)+" addrgenmode none", "link set dev "+portOf(i)+" master br0 up")
	}
	if err := l.hub.batch("ip", append(bridge, cables...)...); err != nil {
		return err
	}
	for i, h := range l.Hosts {
		if err := h.batch("ip", hostCommands(i, hosts)...); err != nil {
			return err
		}
	}
	if netem {
		return l.onEach("tc", fmt.Sprintf("qdisc add dev %s root netem delay %dus limit %d", device, delay.Microseconds(), maxFramesInWire))
	}
	return nil
}

func hostCommands(i, hosts int) []string {
	commands := []string{
		"link set dev lo up",
		fmt.Sprintf("link set dev %s addrgenmode none address %s", device, macOf(i)),
		fmt.Sprintf("address add %s/24 dev %s", ipOf(i), device),
		"link set dev " + device + " up",
	}
	for peer := range hosts {
		if peer != i {
			commands = append(commands, fmt.Sprintf("neigh add %s lladdr %s dev %s nud permanent", ipOf(peer), macOf(peer), device))
		}
	}
	return commands
}

// slowCable joins a host to the hub through this process, for kernels without netem.
func (l *Lab) slowCable(i int, delay time.Duration) error {
	open := func(h *Host, name string) (tap *os.File, err error) {
		err = h.do(func() error {
			if tap, err = openTap(name); err == nil {
				l.taps = append(l.taps, tap)
			}
			return err
		})
		return tap, err
	}
	near, nearErr := open(l.Hosts[i], device)
	far, farErr := open(l.hub, portOf(i))
	if err := errors.Join(nearErr, farErr); err != nil {
		return err
	}
	go carry(far, near, delay)
	go carry(near, far, 0)
	return nil
}

func (l *Lab) onEach(program, command string) error {
	for _, h := range l.Hosts {
		if err := h.batch(program, command); err != nil {
			return err
		}
	}
	return nil
}

// Limit shapes every host's uplink.
func (l *Lab) Limit(mbit int) error {
	if l.hub == nil {
		return errors.New("loopback cannot be shaped")
	}
	// Without this, one offloaded super-packet would pass for dozens and pay for one header.
	if err := l.onEach("ip", "link set dev "+device+" gso_max_segs 1"); err != nil {
		return err
	}
	// Ten milliseconds of burst keep the rate when timers fire late on a busy machine.
	burstBytes := max(mbit*1250, 3200)
	return l.onEach("tc", fmt.Sprintf("qdisc replace dev %s root tbf rate %dmbit burst %d limit %d", device, mbit, burstBytes, queueBytes))
}

// Port returns a port that is free on every host.
func (l *Lab) Port() (int, error) {
	for l.nextPort < lastPort {
		l.nextPort++
		if l.hub != nil {
			return l.nextPort, nil
		}
		if listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(l.nextPort)); err == nil {
			return l.nextPort, listener.Close()
		}
	}
	return 0, fmt.Errorf("no port from %d to %d is free", firstPort, lastPort)
}

// SentBytes returns what all hosts have put on the wire, unless they are on loopback.
func (l *Lab) SentBytes() (uint64, bool) {
	if l.hub == nil {
		return 0, false
	}
	table, err := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/net/dev", l.hub.threadID))
	if err != nil {
		return 0, false
	}
	return receivedOnPorts(string(table)), true
}

// receivedOnPorts sums the bytes that entered the bridge, from the text of /proc/net/dev.
func receivedOnPorts(table string) (total uint64) {
	for line := range strings.Lines(table) {
		name, counters, _ := strings.Cut(strings.TrimSpace(line), ":")
		var received uint64
		if _, err := fmt.Sscan(counters, &received); err == nil && strings.HasPrefix(name, "port") {
			total += received
		}
	}
	return total
}

// Close removes the hosts, with their namespaces.
func (l *Lab) Close() {
	for _, tap := range l.taps {
		_ = tap.Close()
	}
	for _, h := range l.Hosts {
		h.close()
	}
	if l.hub != nil {
		l.hub.close()
	}
}
