package compat

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/optcommit/optcommit/internal/wire"
)

const apiRecord = "testdata/api.txt"

var update = flag.Bool("update", false, "add what is new to "+apiRecord)

func TestAPIOnlyGrows(t *testing.T) {
	raw, err := os.ReadFile(apiRecord)
	must(t, err)
	recorded := strings.FieldsFunc(string(raw), func(r rune) bool { return r == '\n' || r == '\r' })
	present := append(goAPI(t), wireAPI()...)
	for _, line := range recorded {
		if !slices.Contains(present, line) {
			t.Errorf("incompatible change: this is gone or different: %s", line)
		}
	}
	for _, line := range present {
		if strings.Contains(line, "internal/") {
			t.Errorf("an internal type shows: %s", line)
		} else if !*update && !slices.Contains(recorded, line) {
			t.Errorf("new, and kept for good once recorded with -update: %s", line)
		}
	}
	if *update && !t.Failed() {
		slices.Sort(present)
		must(t, os.WriteFile(apiRecord, []byte(strings.Join(present, "\n")+"\n"), 0o644))
	}
}

// goAPI has a line for each thing that a program can rely on.
func goAPI(t *testing.T) (lines []string) {
	all := packages(t)
	imports := importer.ForCompiler(token.NewFileSet(), "gc",
		func(path string) (io.ReadCloser, error) { return os.Open(all[path].Export) })
	for path, listed := range all {
		if !strings.HasPrefix(path, module) || strings.Contains(path, "/internal/") || listed.Name == "main" {
			continue
		}
		p, err := imports.Import(path)
		must(t, err)
		d := describer{pkg: p}
		for _, name := range p.Scope().Names() {
			if o := p.Scope().Lookup(name); o.Exported() {
				d.object(o)
			}
		}
		lines = append(lines, d.lines...)
	}
	return lines
}

type describer struct {
	pkg   *types.Package
	lines []string
}

func (d *describer) add(words ...string) {
	d.lines = append(d.lines, strings.TrimPrefix(d.pkg.Path(), module)+": "+strings.Join(words, " "))
}

// text leaves out the names of parameters, on which no caller depends.
func (d *describer) text(t types.Type) string {
	s, ok := t.(*types.Signature)
	if !ok {
		return types.TypeString(t, func(p *types.Package) string {
			if p == d.pkg {
				return ""
			}
			return strings.TrimPrefix(p.Path(), module)
		})
	}
	list := func(vars *types.Tuple) (texts []string) {
		for v := range vars.Variables() {
			texts = append(texts, d.text(v.Type()))
		}
		return texts
	}
	params := list(s.Params())
	if last := len(params) - 1; s.Variadic() {
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	return fmt.Sprintf("func%s(%s) (%s)", d.typeParams(s.TypeParams()), strings.Join(params, ", "),
		strings.Join(list(s.Results()), ", "))
}

func (d *describer) typeParams(list *types.TypeParamList) (text string) {
	for p := range list.TypeParams() {
		text += "[" + d.text(p) + " " + d.text(p.Constraint()) + "]"
	}
	return text
}

func (d *describer) object(o types.Object) {
	switch o := o.(type) {
	case *types.Const:
		if strings.HasPrefix(o.Name(), "Max") { // a limit may rise
			d.add("const", o.Name(), d.text(o.Type()))
		} else {
			d.add("const", o.Name(), d.text(o.Type()), "=", o.Val().ExactString())
		}
	case *types.Var:
		d.add("var", o.Name(), d.text(o.Type()))
	case *types.Func:
		d.add(o.Name(), d.text(o.Type()))
	case *types.TypeName:
		d.named(o.Name(), types.Unalias(o.Type()).(*types.Named))
	}
}

func (d *describer) named(name string, t *types.Named) {
	head := "type " + name + d.typeParams(t.TypeParams())
	switch u := t.Underlying().(type) {
	case *types.Interface:
		// One line for all: a further method would break every implementation.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name()+" "+d.text(m.Type()))
		}
		d.add(head, "interface {", strings.Join(methods, "; "), "}")
		return
	case *types.Struct:
		d.add(head, "struct")
		open := u.NumFields() > 0
		for f := range u.Fields() {
			if open = open && f.Exported(); f.Exported() {
				d.add(name+"."+f.Name(), d.text(f.Type()))
			}
		}
		if open && types.Comparable(t) {
			d.add(head, "is comparable")
		}
	default:
		d.add(head, d.text(u))
	}
	for m := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if f := m.Obj().(*types.Func); f.Exported() {
			receiver := name
			if _, pointer := f.Signature().Recv().Type().(*types.Pointer); pointer {
				receiver = "(*" + name + ")"
			}
			d.add(receiver+"."+f.Name(), d.text(f.Type()))
		}
	}
}

// wireAPI has a line for each field and enum value that is sent or stored.
func wireAPI() (lines []string) {
	for _, file := range []protoreflect.FileDescriptor{
		wire.File_multicast_proto, wire.File_commit_proto, wire.File_token_proto, wire.File_admin_proto,
	} {
		for i := range file.Enums().Len() {
			values := file.Enums().Get(i).Values()
			for j := range values.Len() {
				lines = append(lines, fmt.Sprintf("wire: %s = %d", values.Get(j).Name(), values.Get(j).Number()))
			}
		}
		for i := range file.Messages().Len() {
			fields := file.Messages().Get(i).Fields()
			for j := range fields.Len() {
				f := fields.Get(j)
				kind := f.Kind().String()
				if f.Message() != nil {
					kind = string(f.Message().Name())
				} else if f.Enum() != nil {
					kind = string(f.Enum().Name())
				}
				lines = append(lines,
					fmt.Sprintf("wire: %s.%s %s %s = %d", f.Parent().Name(), f.Name(), f.Cardinality(), kind, f.Number()))
			}
		}
	}
	return lines
}
