// Command apicheck compares a module's exported packages with those of a release.
//
//	apicheck record MODULE_DIR SNAPSHOT
//	apicheck compare MODULE_DIR SNAPSHOT ACCEPTED
//
// ACCEPTED lists the incompatible changes that are meant, one a line, with reasons after "#".
package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(args []string) error {
	switch {
	case len(args) == 3 && args[0] == "record":
		current, err := record(args[1])
		if err != nil {
			return err
		}
		return os.WriteFile(args[2], current, 0o644)
	case len(args) == 4 && args[0] == "compare":
		return compare(args[1], args[2], args[3])
	}
	return errors.New("usage: apicheck record MODULE_DIR SNAPSHOT, or apicheck compare MODULE_DIR SNAPSHOT ACCEPTED")
}

func compare(dir, snapshotFile, acceptedFile string) error {
	released, err := os.ReadFile(snapshotFile)
	if err != nil {
		return err
	}
	text, err := os.ReadFile(acceptedFile)
	if err != nil {
		return err
	}
	current, err := record(dir)
	if err != nil {
		return err
	}
	broken, err := breaks(released, current)
	if err != nil {
		return err
	}
	var accepted []string
	for line := range strings.Lines(string(text)) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			accepted = append(accepted, line)
		}
	}
	return errors.Join(
		report("These changes break programs written against "+snapshotFile, without(broken, accepted)),
		report(acceptedFile+" accepts changes that were not made", without(accepted, broken)),
	)
}

func without(all, unwanted []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(line string) bool { return slices.Contains(unwanted, line) })
}

func report(heading string, lines []string) error {
	if len(lines) == 0 {
		return nil
	}
	return fmt.Errorf("%s:\n  %s", heading, strings.Join(lines, "\n  "))
}
