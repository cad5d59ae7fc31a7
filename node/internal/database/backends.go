package database

import (
	"fmt"
	"os"
	"slices"
	"strings"

	dbm "github.com/cometbft/cometbft-db"
)

// CheckBackend returns an error unless this program can open a back end. It touches no file.
func CheckBackend(backend dbm.BackendType) error {
	// cometbft-db lists what its build tags brought in only when it refuses a name.
	_, refusal := dbm.NewDB("", "", "")
	_, list, listed := strings.Cut(fmt.Sprint(refusal), "expected one of ")
	built := append(strings.Split(list, ","), string(dbm.PebbleDBBackend))
	if !listed || slices.Contains(built, string(backend)) {
		return nil
	}
	slices.Sort(built)
	return fmt.Errorf("db_backend is %q, which is not built into this program: it has %s. "+
		"Build it with the tag that CometBFT needs for that back end, or sync a new home", backend, strings.Join(slices.Compact(built), ", "))
}

// checkWriter refuses the other back end's folder. Their files are alike enough for each to damage the other's.
func checkWriter(path string, backend dbm.BackendType) error {
	entries, _ := os.ReadDir(path) // opening it reports any error
	holds := func(prefix string) bool {
		return slices.ContainsFunc(entries, func(e os.DirEntry) bool { return strings.HasPrefix(e.Name(), prefix) })
	}
	switch {
	case holds("OPTIONS-") && backend == dbm.GoLevelDBBackend:
		return fmt.Errorf("db_backend is %q, but pebbledb or rocksdb wrote %s", backend, path)
	case holds("LOG") && backend == dbm.PebbleDBBackend:
		return fmt.Errorf("db_backend is %q, but goleveldb or another back end wrote %s", backend, path)
	}
	return nil
}
