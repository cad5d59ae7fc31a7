package sim_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/test/sim"
)

// plantedRule names the voting rule that the patched build drops.
const plantedRule = "LINSBFT_PLANTED_RULE"

var firstSeedIn = regexp.MustCompile(`-first \d+`)

// plants change copies of the production files. Each applies only if its rule is the
// planted one, so that one build serves for all.
var plants = []struct{ file, old, patched string }{
	{
		"consensus/signing.go", "	out = binary.BigEndian.AppendUint32(out, round)\n",
		"	if planted != `1` || domain != voteDomain { out = binary.BigEndian.AppendUint32(out, round) }\n",
	},
	{
		"consensus/signing.go", "func HashHeader(h *pb.Header) []byte {\n",
		"func HashHeader(h *pb.Header) []byte {\n if planted == `2` { bare := *h; bare.ParentCertificate = nil; h = &bare }\n",
	},
	{"consensus/internal/guard/guard.go", "	if rivalRound > parent.Round ||", "	if planted == `3` { return nil }\n if rivalRound > parent.Round ||"},
	{"consensus/internal/guard/guard.go", "	if lockedElsewhere(votes, b.Hash) &&", "	if planted != `4` && lockedElsewhere(votes, b.Hash) &&"},
	{"consensus/internal/guard/guard.go", "	if !g.dirty {", "	if planted == `6` || !g.dirty {"},
	{"consensus/internal/quorum/quorum.go", "	return w.earlier >= r.Earlier.Needed() &&", `
		if planted == "stake" { return 3*w.Seats > 2*len(r.Current.each) }
		if planted == "new-powers" { return w.earlier >= r.Earlier.Needed() }
		if planted == "old-powers" { return w.current >= r.Current.Needed() }
		return w.earlier >= r.Earlier.Needed() &&`},
	{"consensus/commit.go", "	case e.Version() == Version ||", "	case planted == `spent-rounds` || e.Version() == Version ||"},
	{"consensus/powers.go", "	if len(changes) == 0 {", "	if planted == `power-changes` || len(changes) == 0 {"},
}

// writeOverlay returns the path of a file for go's -overlay flag.
func writeOverlay(t *testing.T, root, dir string) string {
	t.Helper()
	const declaration = "package %s\nimport \"os\"\nvar planted = os.Getenv(%q)\n"
	sources := map[string]string{
		"consensus/planted.go":                 fmt.Sprintf(declaration, "consensus", plantedRule),
		"consensus/internal/guard/planted.go":  fmt.Sprintf(declaration, "guard", plantedRule),
		"consensus/internal/quorum/planted.go": fmt.Sprintf(declaration, "quorum", plantedRule),
	}
	for _, p := range plants {
		if sources[p.file] == "" {
			source, err := os.ReadFile(filepath.Join(root, p.file))
			require.NoError(t, err)
			sources[p.file] = strings.ReplaceAll(string(source), "\r\n", "\n")
		}
		require.Equal(t, 1, strings.Count(sources[p.file], p.old), "%s has changed: move the plant %q", p.file, p.old)
		sources[p.file] = strings.Replace(sources[p.file], p.old, p.patched, 1)
	}
	replace := map[string]string{}
	for file, source := range sources {
		copied := filepath.Join(dir, strings.ReplaceAll(file, "/", "_"))
		require.NoError(t, os.WriteFile(copied, []byte(source), 0o600))
		replace[filepath.Join(root, file)] = copied
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{replace})
	require.NoError(t, err)
	path := filepath.Join(dir, "overlay.json")
	require.NoError(t, os.WriteFile(path, overlay, 0o600))
	return path
}

func TestPlantedFaultsAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("builds two test binaries")
	}
	root, err := filepath.Abs("../..")
	require.NoError(t, err)
	dir := t.TempDir()
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-ldflags=-s -w",
		"-overlay", writeOverlay(t, root, dir), "-o", dir, "./consensus/internal/guard", "./test/sim")
	build.Dir = root
	output, err := build.CombinedOutput()
	require.NoError(t, err, "%s", output)

	run := func(rule, binary string, args ...string) (string, error) {
		cmd := exec.CommandContext(t.Context(), filepath.Join(dir, binary), args...)
		cmd.Env = append(os.Environ(), plantedRule+"="+rule)
		output, err := cmd.CombinedOutput()
		return string(output), err
	}
	caught := func(rule, finding, binary string, args ...string) {
		t.Run(binary+" without rule "+rule, func(t *testing.T) {
			output, err := run(rule, binary, args...)
			require.Error(t, err)
			_, found, ok := strings.Cut(output, finding)
			require.True(t, ok, output)
			found, _, _ = strings.Cut(found, "\n")
			t.Log(finding+found, firstSeedIn.FindString(output))
		})
	}
	control, err := run("none", "guard.test", "-test.run=TestExhaustiveSearch", "-rounds=3")
	require.NoError(t, err, "the patches alone must change nothing: %s", control)
	for _, rule := range []string{"1", "2", "3", "4", "6"} {
		caught(rule, "fork in ", "guard.test", "-test.run=TestExhaustiveSearch/static")
	}
	for _, rule := range []string{"stake", "new-powers", "old-powers"} {
		caught(rule, "fork in ", "guard.test", "-test.run=TestExhaustiveSearch/stake")
	}
	for _, rule := range []string{"stake", "new-powers", "old-powers", "power-changes"} {
		caught(rule, sim.ErrTooLight.Error(), "sim.test", "-test.run=TestHeldBackCertificatesUnderSwingingStake")
	}
	// The first seeds are ones known to fail, which saves time: few do.
	caught("spent-rounds", sim.ErrRoundReused.Error(), "sim.test", "-test.run=TestCommitsBeforeFinalityHold", "-first=1216", "-seeds=80000")
	caught("3", sim.ErrFalseCommit.Error(), "sim.test", "-test.run=TestCommitsBeforeFinalityHold", "-first=206", "-seeds=80000")
	caught("6", sim.ErrDoubleSign.Error(), "sim.test", "-test.run=TestFaultSchedules", "-seeds=100")
	caught("1", sim.ErrFork.Error(), "sim.test", "-test.run=TestHeldBackCertificates$", "-first=8017", "-seeds=80000")
	caught("3", sim.ErrFork.Error(), "sim.test", "-test.run=TestHeldBackCertificates$", "-first=115", "-seeds=80000")
}
