// Package deploy checks the files in deployments/ and docker-compose.yml.
package deploy

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	nomad "github.com/hashicorp/nomad/api"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/gocty"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
)

var check = testtool.Must

func TestMain(m *testing.M) {
	rig.Main()
	m.Run()
}

// wantTaken demands that a command takes these arguments and variables, with their values.
func wantTaken(t *testing.T, args []string, env map[string]string) {
	t.Helper()
	for name, value := range env {
		args = append(args, "--"+strings.ToLower(strings.ReplaceAll(strings.TrimPrefix(name, "SPANCAST_"), "_", "-"))+"="+value)
	}
	if out, err := rig.Output(rig.Command(t.Context(), append(args, "--help")...)); err != nil || !strings.Contains(out, "spancast "+args[0]) {
		t.Errorf("spancast %q: %v", args, err)
	}
}

// jobFile reads HCL as Nomad does: by the hcl tags of its API's types.
type jobFile struct {
	t      *testing.T
	values *hcl.EvalContext
}

func (f jobFile) value(a *hclsyntax.Attribute) cty.Value {
	f.t.Helper()
	v, problems := a.Expr.Value(f.values)
	if problems.HasErrors() {
		f.t.Fatal(problems)
	}
	return v
}

func (f jobFile) field(of reflect.Value, name string, at hcl.Range) reflect.Value {
	f.t.Helper()
	for i := range of.NumField() {
		if tag, _, _ := strings.Cut(of.Type().Field(i).Tag.Get("hcl"), ","); tag == name {
			return of.Field(i)
		}
	}
	f.t.Fatalf("%v: a %v has no %q", at, of.Type(), name)
	return of
}

// made returns what a field points to, or else the field.
func made(field reflect.Value) reflect.Value {
	if field.Kind() == reflect.Pointer {
		field.Set(reflect.New(field.Type().Elem()))
		return field.Elem()
	}
	return field
}

func (f jobFile) decode(body *hclsyntax.Body, into reflect.Value) {
	f.t.Helper()
	if into.Kind() == reflect.Map { // env, and a driver's config
		into.Set(reflect.MakeMap(into.Type()))
		for name, a := range body.Attributes {
			value := reflect.ValueOf(f.value(a))
			if into.Type().Elem().Kind() == reflect.String {
				value = reflect.ValueOf(f.value(a).AsString())
			}
			into.SetMapIndex(reflect.ValueOf(name), value)
		}
		return
	}
	for name, a := range body.Attributes {
		f.set(made(f.field(into, name, a.Range())), a)
	}
	for _, b := range body.Blocks {
		switch field := f.field(into, b.Type, b.Range()); {
		case field.Kind() == reflect.Slice:
			field.Set(reflect.Append(field, f.block(b, field.Type().Elem())))
		case field.Kind() == reflect.Map && len(b.Labels) == 1:
			if field.IsNil() {
				field.Set(reflect.MakeMap(field.Type()))
			}
			field.SetMapIndex(reflect.ValueOf(b.Labels[0]), f.block(b, field.Type().Elem()))
		default:
			field.Set(f.block(b, field.Type()))
		}
	}
}

func (f jobFile) block(b *hclsyntax.Block, of reflect.Type) reflect.Value {
	f.t.Helper()
	whole := reflect.New(of).Elem()
	inner := made(whole)
	f.decode(b.Body, inner)
	if len(b.Labels) > 0 {
		made(inner.FieldByNameFunc(func(name string) bool { return name == "Name" || name == "Label" })).SetString(b.Labels[0])
	}
	return whole
}

func (f jobFile) set(field reflect.Value, a *hclsyntax.Attribute) {
	f.t.Helper()
	value := f.value(a)
	if value.Type().IsTupleType() {
		value = cty.ListVal(value.AsValueSlice())
	}
	if field.Type() == reflect.TypeFor[time.Duration]() {
		d, err := time.ParseDuration(value.AsString())
		check(f.t, err)
		field.SetInt(int64(d))
	} else if err := gocty.FromCtyValue(value, field.Addr().Interface()); err != nil {
		f.t.Fatalf("%v: %v", a.Range(), err)
	}
}

func readJob(t *testing.T, path string) *nomad.Job {
	text, err := os.ReadFile(path)
	check(t, err)
	file, problems := hclsyntax.ParseConfig(text, path, hcl.InitialPos)
	if problems.HasErrors() {
		t.Fatal(problems)
	}
	// What a Nomad client fills in.
	f, variables := jobFile{t, &hcl.EvalContext{Variables: map[string]cty.Value{
		"NOMAD_IP_peer": cty.StringVal("192.0.2.7"), "NOMAD_PORT_peer": cty.StringVal("20001"), "NOMAD_PORT_metrics": cty.StringVal("20002"),
		"meta": cty.ObjectVal(map[string]cty.Value{"spancast_etcd_id": cty.StringVal("etcd-1"), "spancast_etcd_host": cty.StringVal("etcd-1.example.com")}),
	}}}, map[string]cty.Value{}
	blocks := file.Body.(*hclsyntax.Body).Blocks
	for _, b := range blocks[:len(blocks)-1] {
		variables[b.Labels[0]] = f.value(b.Body.Attributes["default"])
	}
	f.values.Variables["var"] = cty.ObjectVal(variables)
	return f.block(blocks[len(blocks)-1], reflect.TypeFor[*nomad.Job]()).Interface().(*nomad.Job)
}

func TestTheNomadJobsFitNomadsTypesAndOurFlags(t *testing.T) {
	paths, err := filepath.Glob("../../deployments/nomad/*.nomad.hcl")
	check(t, err)
	var groups []role.Role
	for _, path := range paths {
		for _, group := range readJob(t, path).TaskGroups {
			task := group.Tasks[0]
			var args []string
			for _, arg := range task.Config["args"].(cty.Value).AsValueSlice() {
				args = append(args, arg.AsString())
			}
			wantTaken(t, args, task.Env)
			groups = append(groups, role.Parse(args[0]))
			for _, mount := range task.VolumeMounts {
				if group.Volumes[*mount.Volume] == nil {
					t.Errorf("%s mounts %q, which its group lacks", args[0], *mount.Volume)
				}
			}
			if drain, _ := time.ParseDuration(task.Env["SPANCAST_DRAIN_TIMEOUT"]); drain == 0 || drain >= *task.KillTimeout {
				t.Errorf("%s may drain for %v, and is killed after %v", args[0], drain, *task.KillTimeout)
			}
			deadline := nomad.DefaultUpdateStrategy()
			if deadline.Merge(group.Update); *task.KillTimeout > *deadline.ProgressDeadline {
				t.Errorf("Nomad refuses %s, whose kill_timeout is beyond its progress_deadline", args[0])
			}
			help, err := rig.Output(rig.Command(t.Context(), args[0], "--help"))
			check(t, err)
			for _, port := range group.Networks[0].DynamicPorts {
				fits := regexp.MustCompile(fmt.Sprintf(`--%s-port .*default %d\)`, port.Label, port.Value)).MatchString(help)
				if port.Value != 0 && port.Label != "rtcp" && !fits {
					t.Errorf("%s does not listen for %s on %d", args[0], port.Label, port.Value)
				}
			}
		}
	}
	if slices.Sort(groups); !slices.Equal(groups, slices.Sorted(slices.Values(role.All()))) {
		t.Errorf("the groups are %v", groups)
	}
}
