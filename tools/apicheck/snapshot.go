package main

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"go/token"
	"go/types"
	"slices"
	"strings"

	"golang.org/x/tools/go/gcexportdata"
	"golang.org/x/tools/go/packages"
)

// snapshotFormat begins a snapshot's comment, and the module's path follows. A
// snapshot is a zip file with the export data of each exported package.
const snapshotFormat = "apicheck 1 "

// api is a snapshot that has been read.
type api struct {
	module   string
	exported []*types.Package
	// all has the part of every package that the exported ones reach, by path.
	all map[string]*types.Package
}

func hasElement(path, element string) bool { return slices.Contains(strings.Split(path, "/"), element) }

// record returns a snapshot of the module in dir. Commands and test tools are left out.
func record(dir string) ([]byte, error) {
	listed, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedModule | packages.NeedFiles}, "./...")
	if err != nil {
		return nil, err
	}
	var module string
	var paths []string
	for _, p := range listed {
		if p.Module == nil {
			return nil, fmt.Errorf("%s is not a module: %v", dir, p.Errors)
		}
		module = p.Module.Path
		if within := strings.TrimPrefix(p.PkgPath, module); p.Name != "main" && len(p.GoFiles) > 0 && !hasElement(within, "internal") && !hasElement(within, "test") {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no exported packages", dir)
	}
	loaded, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes}, paths...)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(loaded, func(a, b *packages.Package) int { return strings.Compare(a.PkgPath, b.PkgPath) })
	var snapshot bytes.Buffer
	archive := zip.NewWriter(&snapshot)
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			return nil, p.Errors[0]
		}
		file, err := archive.Create(p.PkgPath)
		if err == nil {
			err = gcexportdata.Write(file, token.NewFileSet(), p.Types) // without positions, and so without local paths
		}
		if err != nil {
			return nil, err
		}
	}
	err = errors.Join(archive.SetComment(snapshotFormat+module), archive.Close())
	return snapshot.Bytes(), err
}

func read(snapshot []byte) (*api, error) {
	archive, err := zip.NewReader(bytes.NewReader(snapshot), int64(len(snapshot)))
	if err != nil {
		return nil, fmt.Errorf("the snapshot: %w", err)
	}
	module, known := strings.CutPrefix(archive.Comment, snapshotFormat)
	if !known || len(archive.File) == 0 {
		return nil, fmt.Errorf("the snapshot is empty, or not in the format %q", snapshotFormat)
	}
	a := &api{module: module, all: map[string]*types.Package{}}
	for _, entry := range archive.File {
		file, err := entry.Open()
		if err != nil {
			return nil, err
		}
		p, err := gcexportdata.Read(file, token.NewFileSet(), a.all, entry.Name)
		if err = errors.Join(err, file.Close()); err != nil {
			return nil, fmt.Errorf("%s in the snapshot: %w", entry.Name, err)
		}
		a.exported = append(a.exported, p)
	}
	return a, nil
}

func (a *api) internal(p *types.Package) bool {
	if p == nil {
		return false
	}
	within, ours := strings.CutPrefix(p.Path(), a.module+"/")
	return ours && hasElement(within, "internal")
}

func (a *api) find(path string) *types.Package {
	if i := slices.IndexFunc(a.exported, func(p *types.Package) bool { return p.Path() == path }); i >= 0 {
		return a.exported[i]
	}
	return nil
}
