package plan

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func peersOf(s Setup, v Variant, node int) (peers []int) {
	for other := range s.Validators {
		if s.Linked(v, node, other) {
			peers = append(peers, other)
		}
	}
	return peers
}

func TestMeshes(t *testing.T) {
	require.Equal(t, []int{0, 1, 3, 4}, peersOf(Setup{Validators: 5}, 0, 2))
	require.Equal(t, []int{1, 4}, peersOf(Setup{Validators: 5}, ThinMesh, 0))
	require.Equal(t, []int{1, 4, 12, 15}, peersOf(Setup{Validators: 16}, ThinMesh, 0))
	require.Equal(t, []int{1, 4, 16, 48, 60, 63}, peersOf(Setup{Validators: 64}, SixPeers, 0))
	require.Len(t, peersOf(Setup{Validators: 16}, SixPeers, 5), 6)
}

func TestStakeByRank(t *testing.T) {
	s := Setup{Validators: 4, ByRank: true}
	require.Equal(t, []int64{250_000, 333_333, 500_000, 1_000_000}, []int64{s.Power(0), s.Power(1), s.Power(2), s.Power(3)})
}

func TestHalfSendersReachHalfOfTheHonest(t *testing.T) {
	s := Setup{Validators: 8, HalfSending: 2}
	require.Equal(t, []int{1, 3, 5, 7}, peersOf(s, 0, 6))
	require.Equal(t, []int{0, 2, 4, 6}, peersOf(s, 0, 7))
	require.Equal(t, []int{1, 2, 3, 4, 5, 7}, peersOf(s, 0, 0))
}

func TestVariantNamesRoundTrip(t *testing.T) {
	for v := range KnownUplink << 1 {
		parsed, err := ParseVariant(v.String())
		require.NoError(t, err)
		require.Equal(t, v, parsed)
	}
	_, err := ParseVariant("thin-mesh+turbo")
	require.ErrorContains(t, err, `"turbo"`)
}

func TestSearchKeepsOnlyStepsThatHelp(t *testing.T) {
	var tried []Variant
	Search{NoBroadcast, []Variant{ThinMesh, LibP2P, NoBroadcast}}.Run(func(v Variant) bool {
		tried = append(tried, v)
		return !v.Has(LibP2P)
	})
	require.Equal(t, []Variant{NoBroadcast, NoBroadcast | ThinMesh, NoBroadcast | ThinMesh | LibP2P, ThinMesh}, tried)
}

func TestSuitesNameRealCases(t *testing.T) {
	for name, count := range map[string]int{"quick": 5, "targets": 8, "further": 15} {
		cases, _, err := Suite(name)
		require.NoError(t, err)
		require.Len(t, cases, count, name)
	}
	distinct, err := Match([]string{"*", Peak5})
	require.NoError(t, err)
	require.Len(t, distinct, len(Cases()))
	_, err = Match([]string{"peak-6"})
	require.ErrorContains(t, err, "no case matches")
}
