package lab

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestOnlyBytesThatEnterThePortsCount(t *testing.T) {
	const table = `Inter-|   Receive                | Transmit
 face |bytes    packets errs drop|bytes    packets
    lo:       7       1    0    0       7       1
   br0:      90       1    0    0      90       1
 port0:    1000      10    0    0    5000      50
port10:12345678901   20    0    0    6000      60
`
	require.Equal(t, uint64(12345679901), receivedOnPorts(table))
}
