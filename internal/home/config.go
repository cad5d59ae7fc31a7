package home

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"

	"github.com/linsbft/linsbft/internal/comet"
)

// LoadConfig reads the config.toml of the home at root over CometBFT's
// defaults, and validates the result. A home without the file has the defaults.
// It writes nothing and ignores the environment.
func LoadConfig(root string) (*cfg.Config, error) {
	return loadHomeConfig(root, nil)
}

// LoadCommandConfig is LoadConfig for a command line. CMT* environment
// variables override the file, and flags override both. The flags are those
// that the user gave, by config key, such as "p2p.laddr".
func LoadCommandConfig(root string, flags map[string]string) (*cfg.Config, error) {
	var overrides []override
	for _, key := range configKeys("", reflect.TypeFor[cfg.Config]()) {
		if value, given := flags[key]; given {
			overrides = append(overrides, override{source: "--" + key, key: key, value: value})
		} else if name, value := LookupEnv(key); value != "" {
			overrides = append(overrides, override{source: "$" + name, key: key, value: value})
		}
	}
	return loadHomeConfig(root, overrides)
}

// LoadConfigFile reads a config file that belongs to no home, such as a template.
func LoadConfigFile(path string) (*cfg.Config, error) {
	conf := cfg.DefaultConfig()
	if err := applyFile(conf, path); err != nil {
		return nil, err
	}
	if err := conf.ValidateBasic(); err != nil {
		return nil, at(path, err)
	}
	return conf, nil
}

// LookupEnv returns the environment variable that sets a config key or a flag,
// and its value. For "p2p.laddr" that is CMTP2P_LADDR or CMT_P2P_LADDR.
func LookupEnv(key string) (name, value string) {
	suffix := strings.ToUpper(strings.NewReplacer(".", "_", "-", "_").Replace(key))
	for _, name := range []string{"CMT" + suffix, "CMT_" + suffix} {
		if value := os.Getenv(name); value != "" {
			return name, value
		}
	}
	return "", ""
}

// SaveConfig writes conf as the config.toml of its home, replacing any file there.
func SaveConfig(conf *cfg.Config) error {
	return replaceFile(configPath(conf.RootDir), publicFile, func(temp *os.File) error {
		// CometBFT exits if it cannot open the file, so it gets one that we just made.
		cfg.WriteConfigFile(temp.Name(), conf)
		// Its template escapes nothing, so a quote in a value would break the file.
		return applyFile(cfg.DefaultConfig(), temp.Name())
	})
}

// configPath prefers a config.toml at the top of the home, as CometBFT does.
func configPath(root string) string {
	top := filepath.Join(root, cfg.DefaultConfigFileName)
	if _, err := os.Stat(top); err == nil {
		return top
	}
	return filepath.Join(root, cfg.DefaultConfigDir, cfg.DefaultConfigFileName)
}

type override struct{ source, key, value string }

func loadHomeConfig(root string, overrides []override) (*cfg.Config, error) {
	conf := cfg.DefaultConfig()
	path := configPath(root)
	if err := applyFile(conf, path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	sources := []string{path}
	for _, o := range overrides {
		settings := viper.New()
		settings.Set(o.key, o.value)
		if err := apply(conf, settings); err != nil {
			return nil, at(o.source, err)
		}
		sources = append(sources, o.source)
	}
	conf.SetRoot(root)
	if err := conf.ValidateBasic(); err != nil {
		return nil, at(strings.Join(sources, " with "), err)
	}
	return conf, nil
}

func applyFile(conf *cfg.Config, path string) error {
	settings, err := readSettings(path)
	if err != nil {
		return err
	}
	return at(path, apply(conf, settings))
}

func readSettings(path string) (*viper.Viper, error) {
	text, err := readText(path, maxConfigBytes)
	if err != nil {
		return nil, err
	}
	// TOML has no lone carriage returns, which would hide a whole file in its first comment.
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	if bad := slices.IndexFunc(bytes.Split(text, []byte("\n")), func(line []byte) bool { return !utf8.Valid(line) }); bad >= 0 {
		return nil, fmt.Errorf("%s: line %d: the text is not UTF-8; save the file as UTF-8", path, bad+1)
	}
	settings := viper.New()
	settings.SetConfigType("toml")
	if err := settings.ReadConfig(bytes.NewReader(text)); err != nil {
		if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, column := syntax.Position()
			return nil, fmt.Errorf("%s: line %d, column %d: %w", path, line, column, syntax)
		}
		return nil, at(path, err)
	}
	return settings, nil
}

func apply(conf *cfg.Config, settings *viper.Viper) error {
	err := settings.Unmarshal(conf, viper.DecodeHook(convertSetting))
	// The decoder wraps a list of errors in a heading of several lines.
	if list := errors.Unwrap(err); list != nil {
		return errors.New(strings.ReplaceAll(list.Error(), "\n", "; "))
	}
	return err
}

// convertSetting takes numbers and switches with or without quotes, and refuses
// what viper would misread: it takes `timeout_commit = 5` for 5 nanoseconds,
// cuts 1.5 to 1 and reads "010" as 8.
func convertSetting(_, to reflect.Type, setting any) (any, error) {
	text := fmt.Sprint(setting)
	if number, ok := setting.(float64); ok {
		text = strconv.FormatFloat(number, 'f', -1, 64)
	}
	target := reflect.New(to).Elem()
	switch {
	case to == reflect.TypeFor[time.Duration]():
		duration, err := time.ParseDuration(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf(`expected a duration with its unit, such as "500ms" or "3s", but found %.40q`, text)
		}
		return duration, nil
	case target.CanInt() || target.CanUint():
		err := setInteger(target, text)
		return target.Interface(), err
	case to.Kind() == reflect.Bool:
		on, err := strconv.ParseBool(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf("expected true or false, but found %.40q", text)
		}
		return on, nil
	case to == reflect.TypeFor[[]string]() && reflect.TypeOf(setting).Kind() == reflect.String:
		return strings.FieldsFunc(text, func(r rune) bool { return r == ',' }), nil
	}
	return setting, nil
}

// configKeys lists the dotted keys under a section of the configuration.
func configKeys(prefix string, section reflect.Type) []string {
	var keys []string
	for field := range section.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("mapstructure"), ",")
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch {
		case field.Anonymous:
			keys = append(keys, configKeys(prefix, inner)...)
		case name == "" || name == "home":
		case inner.Kind() == reflect.Struct:
			keys = append(keys, configKeys(prefix+name+".", inner)...)
		default:
			keys = append(keys, prefix+name)
		}
	}
	return keys
}

// ClockTolerance returns how far a new block's time may lie from the local clock. Zero means the default.
func ClockTolerance(conf *cfg.Config) time.Duration { return comet.TimeTolerance(conf.Consensus) }
