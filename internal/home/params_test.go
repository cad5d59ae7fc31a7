package home_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/linsbft/linsbft/internal/home"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

func paramsOf(t *testing.T, section string) home.Params {
	t.Helper()
	genesis, err := loadGenesis(t, `{"chain_id": "demo", "linsbft": `+section+`}`)
	require.NoError(t, err)
	return genesis.Params
}

func TestLinSBFTSection(t *testing.T) {
	const (
		compatible = "mode=compatible fault_model=static epoch_length=10000 curve=bn256 band=exact max_validators=256 leader_weighting="
		pipelined  = "mode=pipelined fault_model=changing epoch_length=10000 curve=bn256 band=exact max_validators=256 leader_weighting="
	)
	for _, c := range []struct {
		section, line string
		rules         pb.Rules
		version1      bool
	}{
		// Chains run on these lines, which seed their origins.
		{`null`, compatible + "even", pb.Rules{}, false},
		{`{}`, compatible + "even", pb.Rules{}, false},
		{`{"leader_weighting": null}`, compatible + "even", pb.Rules{}, false},
		{`{"leader_weighting": "even"}`, compatible + "even", pb.Rules{EvenLeaders: true}, false},
		{`{"leader_weighting": "stake"}`, compatible + "stake", pb.Rules{}, false},
		{`{"mode": "pipelined"}`, pipelined + "even", pb.Rules{BySeats: true, EvenLeaders: true}, true},
		{
			`{"fault_model": "static", "mode": "pipelined", "epoch_length": 50, "curve": "bn254", "band": "sparse",
			  "max_validators": "1024", "leader_weighting": "stake"}`,
			"mode=pipelined fault_model=static epoch_length=50 curve=bn254 band=sparse max_validators=1024 leader_weighting=stake",
			pb.Rules{BySeats: true}, true,
		},
		{`{"voting": "stake"}`, compatible + "stake voting=stake", pb.Rules{}, false},
		{`{"certificates": "threshold"}`, compatible + "even", pb.Rules{}, false},
		{`{"certificates": "listed"}`, compatible + "even certificates=listed", pb.Rules{ListedOnly: true}, false},
		{`{"mode": "pipelined", "voting": "stake"}`, pipelined + "stake voting=stake", pb.Rules{}, false},
		{`{"mode": "pipelined", "voting": "seats"}`, pipelined + "stake voting=seats", pb.Rules{BySeats: true}, false},
		{
			`{"mode": "pipelined", "voting": "stake", "leader_weighting": "even", "certificates": "listed"}`,
			pipelined + "even voting=stake certificates=listed", pb.Rules{EvenLeaders: true, ListedOnly: true}, false,
		},
	} {
		genesis, err := loadGenesis(t, `{"chain_id": "demo", "linsbft": `+c.section+`}`)
		require.NoError(t, err)
		c.rules.Version = 2
		require.Equal(t, c.line, genesis.Params.String(), c.section)
		require.Equal(t, c.rules, genesis.Params.Rules(), c.section)
		require.Equal(t, c.version1, genesis.Params.BeginsInVersion1(), c.section)

		path := filepath.Join(t.TempDir(), "genesis.json")
		require.NoError(t, genesis.Save(path))
		saved, err := home.LoadGenesis(path)
		require.NoError(t, err)
		require.Equal(t, genesis.Params, saved.Params, "saving changed %s", c.section)
	}
}

func TestANewChainCountsStakeFromItsOrigin(t *testing.T) {
	for _, mode := range []home.Mode{home.Pipelined, home.Compatible} {
		require.Equal(t, pb.Rules{Version: 2}, home.DefaultParams(mode).Rules())
		require.False(t, home.DefaultParams(mode).BeginsInVersion1())
	}
}

func TestOnlyACompatibleNodeMayAskForListedCertificates(t *testing.T) {
	for _, c := range []struct {
		section, asked string
		listed         bool
		refusal        string
	}{
		{`{}`, "", false, ""},
		{`{}`, "threshold", false, ""},
		{`{}`, "listed", true, ""},
		{`{}`, "both", false, "must be threshold or listed"},
		{`{"certificates": "listed"}`, "", true, ""},
		{`{"certificates": "listed"}`, "threshold", false, "allows only listed"},
		{`{"mode": "pipelined"}`, "listed", false, "a pipelined chain keeps the threshold certificates"},
		{`{"mode": "pipelined", "voting": "stake", "certificates": "listed"}`, "listed", true, ""},
	} {
		rules, err := paramsOf(t, c.section).WantedRules(c.asked)
		if c.refusal != "" {
			require.ErrorContains(t, err, c.refusal)
			continue
		}
		require.NoError(t, err)
		require.Equal(t, pb.Rules{Version: 2, ListedOnly: c.listed}, rules, "%+v", c)
	}
}

func TestCertificatesComeFromTheFlagTheEnvironmentOrTheFile(t *testing.T) {
	load := func(root string, flags map[string]string) string {
		form, err := home.LoadCommandCertificates(root, flags)
		require.NoError(t, err)
		return form
	}
	for _, root := range []string{t.TempDir(), homeWithConfig(t, "linsbft = 5"), homeWithConfig(t, "[linsbft]\nother = 1")} {
		require.Empty(t, load(root, nil))
	}
	for _, value := range []string{`"lsited"`, "true", `["listed"]`} {
		_, err := home.LoadCertificates(homeWithConfig(t, "[linsbft]\ncertificates = "+value))
		require.ErrorContains(t, err, "config.toml: linsbft.certificates is ")
	}

	root := homeWithConfig(t, "[linsbft]\ncertificates = \"listed\"")
	require.Equal(t, "listed", load(root, nil))
	t.Setenv("CMT_LINSBFT_CERTIFICATES", "threshold")
	require.Equal(t, "threshold", load(root, nil))
	require.Equal(t, "listed", load(root, map[string]string{home.CertificatesKey: "listed"}))
	_, err := home.LoadCommandCertificates(root, map[string]string{home.CertificatesKey: "all"})
	require.ErrorContains(t, err, "--linsbft.certificates: ")
}
