package testnet

import (
	"net"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReservationsNeverOverlap(t *testing.T) {
	// This many random picks would all but surely collide without the locks.
	const reservations, size = 100, 25
	taken := make(map[int]bool)
	for range reservations {
		first := ReservePorts(t, size)
		for port := first; port < first+size; port++ {
			require.False(t, taken[port], "port %d was handed out twice", port)
			taken[port] = true
		}
	}
}

func TestAPortInUseIsNotReserved(t *testing.T) {
	first := ReservePorts(t, portsPerBlock)
	listener, err := net.Listen("tcp", loopback(first+3))
	require.NoError(t, err)
	defer listener.Close()

	locks, err := lockBlocks(t.TempDir(), first/portsPerBlock, 1)
	require.ErrorContains(t, err, "address already in use")
	require.NoError(t, locks[0].Unlock())
}
