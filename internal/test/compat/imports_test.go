package compat

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/optcommit/optcommit/"

type listing struct {
	ImportPath, Name, Export string
	Imports, Deps            []string
}

// packages lists those of the module and all that they link, by path.
func packages(t *testing.T) map[string]listing {
	args := []string{"list", "-deps", "-export", "-json=ImportPath,Name,Export,Imports,Deps"}
	if info, ok := debug.ReadBuildInfo(); ok &&
		slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race") // so that nothing is compiled twice
	}
	cmd := exec.CommandContext(t.Context(), "go", append(args, module+"...")...)
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	must(t, err)
	all := map[string]listing{}
	for in := json.NewDecoder(bytes.NewReader(out)); in.More(); {
		var p listing
		must(t, in.Decode(&p))
		all[p.ImportPath] = p
		if dir, own := strings.CutPrefix(p.ImportPath, module); own {
			_, _ = os.ReadDir(path.Join("../../..", dir)) // a change there then voids this test's cached result
		}
	}
	return all
}

// layers reads the drawing of them in docs/architecture.md: the line of each word.
func layers(t *testing.T) map[string]int {
	text, err := os.ReadFile("../../../docs/architecture.md")
	must(t, err)
	_, drawing, _ := strings.Cut(string(text), "```text layers")
	drawing, _, _ = strings.Cut(drawing, "```")
	lineOf := map[string]int{}
	for n, line := range strings.Split(drawing, "\n") {
		for _, word := range strings.Fields(line) {
			lineOf[strings.TrimSuffix(word, "*")] = n
		}
	}
	return lineOf
}

func TestImportsRunDownwardsAsDrawn(t *testing.T) {
	lineOf := layers(t)
	place := func(pkg string) (line int, drawn bool) {
		pkg = strings.TrimPrefix(pkg, module)
		if program, _, _ := strings.Cut(pkg, "/"); program == "loadgen" {
			pkg = program
		}
		line, drawn = lineOf[path.Base(pkg)]
		return line, drawn
	}
	for name, p := range packages(t) {
		own := strings.HasPrefix(name, module) && !strings.HasPrefix(name, module+"examples/")
		from, drawn := place(name)
		if own && !drawn && len(p.Imports) > 0 {
			t.Errorf("%s is not in the drawing", name)
		}
		for _, imported := range p.Imports {
			within := strings.HasPrefix(name, module+"loadgen") && strings.HasPrefix(imported, module+"loadgen")
			if to, _ := place(imported); own && strings.HasPrefix(imported, module) && !within && to <= from {
				t.Errorf("%s imports %s, which is not drawn below it", name, imported)
			}
		}
	}
}

func TestApplicationsLinkNeitherRaftNorBoltDB(t *testing.T) {
	all := packages(t)
	for _, name := range []string{
		"participantlib", "participantlib/postgres", "participantlib/mysql", "participantlib/txhttp", "multicast/sender",
		"participantlib/txgrpc", "participantlib/txotel",
	} {
		deps := all[module+name].Deps
		heavy := func(d string) bool { return strings.Contains(d, "raft") || strings.Contains(d, "bolt") }
		if i := slices.IndexFunc(deps, heavy); i >= 0 {
			t.Errorf("%s links %s", name, deps[i])
		} else if len(deps) == 0 {
			t.Errorf("%s is not listed", name)
		}
	}
}

func TestOnlyProgramsThatAskLinkGRPCOrOpenTelemetry(t *testing.T) {
	all := packages(t)
	for library, asks := range map[string]string{
		"google.golang.org/grpc": module + "participantlib/txgrpc",
		"go.opentelemetry.io/":   module + "participantlib/txotel",
	} {
		for name, p := range all {
			links := slices.ContainsFunc(p.Deps, func(d string) bool { return strings.HasPrefix(d, library) })
			if strings.HasPrefix(name, module) && links != (name == asks) {
				t.Errorf("%s links %s: %v", name, library, links)
			}
		}
	}
}

func TestOnlyThoseWhoAskForSQLiteLinkIt(t *testing.T) {
	const store = module + "participantlib/sqlite"
	library := func(d string) bool { return strings.Contains(d, "go-sqlite3") }
	all := packages(t)
	if !slices.ContainsFunc(all[store].Deps, library) {
		t.Fatal("the library has another name")
	}
	for name, p := range all {
		dir, own := strings.CutPrefix(name, module)
		// The programs can work on SQLite files. An application cannot import them, or what is internal.
		offered := own && !strings.Contains(dir, "internal/") && (p.Name != "main" || strings.HasPrefix(dir, "examples/"))
		if offered && name != store && !slices.Contains(p.Imports, store) && slices.ContainsFunc(p.Deps, library) {
			t.Errorf("%s links SQLite", dir)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
