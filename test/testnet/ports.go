package testnet

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/gofrs/flock"
	"github.com/stretchr/testify/require"
)

// Ports are handed out in blocks, from a range below both CometBFT's defaults
// and the ports that the kernel gives to outgoing connections. So a stopped
// node finds its ports still free when it starts again.
const (
	portsPerBlock = 10
	firstBlock    = 1000
	endBlock      = 2600
)

// ReservePorts returns the first of count consecutive free loopback ports. No
// other test gets them, in this process or another, until this test ends.
func ReservePorts(tb testing.TB, count int) int {
	tb.Helper()
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("linsbft-test-ports-%d", os.Getuid()))
	require.NoError(tb, os.MkdirAll(dir, 0o700))
	blocks := (count + portsPerBlock - 1) / portsPerBlock
	require.True(tb, 0 < blocks && blocks < endBlock-firstBlock, "cannot reserve %d ports", count)

	var err error
	for range 200 {
		first := firstBlock + rand.IntN(endBlock-firstBlock-blocks)
		var locks []*flock.Flock
		locks, err = lockBlocks(dir, first, blocks)
		release := func() {
			for _, lock := range locks {
				require.NoError(tb, lock.Unlock())
			}
		}
		if err == nil {
			tb.Cleanup(release)
			return first * portsPerBlock
		}
		release()
	}
	tb.Fatalf("found no %d free ports in a row; the last try: %v", count, err)
	return 0
}

// lockBlocks returns the locks that it took, even with an error.
func lockBlocks(dir string, first, count int) ([]*flock.Flock, error) {
	var locks []*flock.Flock
	for block := first; block < first+count; block++ {
		lock := flock.New(filepath.Join(dir, fmt.Sprint(block)))
		locked, err := lock.TryLock()
		if err != nil {
			return locks, err
		}
		if !locked {
			return locks, fmt.Errorf("another test holds port %d", block*portsPerBlock)
		}
		locks = append(locks, lock)
		for port := block * portsPerBlock; port < (block+1)*portsPerBlock; port++ {
			listener, err := net.Listen("tcp", loopback(port))
			if err == nil {
				err = listener.Close()
			}
			if err != nil {
				return locks, err
			}
		}
	}
	return locks, nil
}

func loopback(port int) string {
	return fmt.Sprintf("127.0.0.1:%d", port)
}
