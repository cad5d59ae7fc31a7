package result

import (
	"fmt"
	"slices"
	"strings"

	"github.com/linsbft/linsbft/test/bench/internal/plan"
)

// Builds returns the binaries that the results come from, in order.
func (f *File) Builds() []string {
	var builds []string
	for _, c := range f.Cases {
		for _, s := range c.Series {
			builds = append(builds, s.Build, s.AppBuild)
		}
	}
	slices.Sort(builds)
	return slices.DeleteFunc(slices.Compact(builds), func(build string) bool { return build == "" })
}

// OneBuildEach returns an error if two of the builds are of one program, and differ.
func OneBuildEach(builds []string) error {
	seen := map[string]string{}
	for _, build := range builds {
		program, _, _ := strings.Cut(build, " ")
		if other, ok := seen[program]; ok && other != build {
			return fmt.Errorf("there are different builds, %s and %s", other, build)
		}
		seen[program] = build
	}
	return nil
}

// Publishable returns why the results cannot stand as one fair comparison, if they cannot.
func (f *File) Publishable() error {
	for _, c := range f.Cases {
		for _, s := range c.Series {
			switch {
			case s.Searching:
				return fmt.Errorf("the search for the best settings of %s in %s was cut off", s.Engine, c.Name)
			case s.Engine != plan.CometBFT && s.Variant() != plan.BaseName:
				return fmt.Errorf("%s ran on %s in %s, and not on %s", s.Engine, s.Variant(), c.Name, plan.BaseName)
			}
		}
	}
	return OneBuildEach(f.Builds())
}
