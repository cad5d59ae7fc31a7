package cosmos

import (
	"strings"
	"testing"

	"github.com/spf13/viper"
	"github.com/stretchr/testify/require"
)

func TestOnlyAFlagResumesVoting(t *testing.T) {
	settings := func(file string) *viper.Viper {
		v := viper.New()
		v.SetEnvPrefix("app-d")
		v.SetConfigType("toml")
		require.NoError(t, v.ReadConfig(strings.NewReader(file)))
		v.Set(resumeVotingFlag, true)
		return v
	}
	options, err := optionsFrom(settings(""))
	require.NoError(t, err)
	require.Len(t, options, 1)
	_, err = optionsFrom(settings("resume-voting = true"))
	require.ErrorContains(t, err, "give it as a flag")
	t.Setenv("APP_D_RESUME_VOTING", "true")
	_, err = optionsFrom(settings(""))
	require.ErrorContains(t, err, "give it as a flag")
}
