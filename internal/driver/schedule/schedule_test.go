package schedule

import (
	"testing"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/driver/chain"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func TestASlowApplicationShortensThePipeline(t *testing.T) {
	timing := cfg.DefaultConsensusConfig()
	for took, want := range map[time.Duration]int64{timing.TimeoutPropose / 20: MaxLag, timing.TimeoutPropose / 5: slowLag} {
		p := &chain.Progress{Height: 10, Took: took}
		tip := &pb.Header{PayloadHeight: p.Height}
		for !crowded(timing, tip, p) && tip.PayloadHeight-p.Height < MaxLag {
			tip.PayloadHeight++
		}
		require.Equal(t, want, tip.PayloadHeight-p.Height, took)
	}
}
