package main

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestFlagsNarrowASuite(t *testing.T) {
	o, err := parseOptions(strings.Fields("-suite targets -cases dead-3 -engines pipelined,cometbft:libp2p -duration 4s"), io.Discard)
	require.NoError(t, err)
	require.Len(t, o.cases, 1)
	require.Equal(t, 4*time.Second, o.cases[0].Duration)
	require.Equal(t, 6, o.runsIn(o.cases[0]), "three runs of two engines, and no search")
}

func TestBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"-suite all":                     "unknown suite",
		"-engines raft":                  "unknown engine",
		"-engines pipelined,pipelined":   "twice",
		"-cases dead-3 -validators 9":    "needs from 10",
		"-runs -1":                       "negative",
		"-set log_level":                 "key=value",
		"-resume a -out b":               "takes the place",
		"-cases sdk-4 -window 5000":      "at most 4800",
		"-report-only":                   "-merge",
		"-engines cometbft:fast":         "unknown variant",
		"-cases peak-5 and-another-word": "unexpected argument",
	} {
		_, err := parseOptions(strings.Fields(args), io.Discard)
		require.ErrorContains(t, err, want, args)
	}
}
