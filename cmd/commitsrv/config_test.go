package main

import (
	"encoding/binary"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/commitserver"
)

const cleanConfig = `# Zürich
name = "m2"
data-dir = "data"
certs = "/etc/certs"
peers = [
  "m1=one.example.org",
  "m2=[2001:db8::2]:7500", # this one
  "m3=2001:db8::3",
]
vote-timeout = "3s"
max-retained = 50_000
pprof = true
`

// settingsOf does what serve does before it starts anything.
func settingsOf(args ...string) (*serveCmd, error) {
	c, flags := new(serveCmd), pflag.NewFlagSet("serve", pflag.ContinueOnError)
	c.register(flags)
	if err := flags.Parse(args); err != nil {
		return nil, err
	}
	if err := readEnvironment(flags); err != nil {
		return nil, err
	}
	return c, c.complete(flags)
}

func writeConfig(t *testing.T, dir, text string) string {
	t.Helper()
	path := filepath.Join(dir, "commitsrv.toml")
	setFileText(t, path, text)
	return path
}

// savedForms returns text as various editors save it.
func savedForms(text string) map[string]string {
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	wide := func(order binary.AppendByteOrder, text string) string {
		var raw []byte
		for _, r := range text {
			raw = order.AppendUint16(raw, uint16(r))
		}
		return string(raw)
	}
	return map[string]string{
		"clean": text, "BOM": "\ufeff" + text, "CRLF": windows, "no last newline": strings.TrimSpace(text),
		"UTF-16LE": wide(binary.LittleEndian, "\ufeff"+windows), "UTF-16BE": wide(binary.BigEndian, "\ufeff"+windows),
		"UTF-16 with no mark": wide(binary.LittleEndian, text),
		"other spellings":     strings.NewReplacer("data-dir", "  Data_Dir", `"m2"`, `' m2 '`, "m1=", " m1 = ").Replace(text),
	}
}

func TestConfigFileMeansTheSameHoweverItIsSaved(t *testing.T) {
	dir := t.TempDir()
	want := commitserver.Config{
		Name: "m2", Dir: filepath.Join(dir, "data"), Listen: ":7500",
		Peers: map[string]string{
			"m1": "one.example.org:7400", "m2": "[2001:db8::2]:7500", "m3": "[2001:db8::3]:7400",
		},
		ElectionTimeout: 200 * time.Millisecond, VoteTimeout: 3 * time.Second, Retention: 2 * time.Minute, MaxRetained: 50000,
	}
	for form, text := range savedForms(cleanConfig) {
		c, err := settingsOf("--config", writeConfig(t, dir, text))
		if err != nil {
			t.Errorf("%s: %v", form, err)
		} else if !reflect.DeepEqual(c.config, want) || c.certDir != "/etc/certs" || !c.pprof || c.http != "127.0.0.1:7500" {
			t.Errorf("%s: got %+v", form, c)
		}
	}
}

func TestConfigMistakesAreNamedWithTheirLine(t *testing.T) {
	dir := t.TempDir()
	for line, want := range map[string]string{
		`elction-timeout = "1s"`: `line 13: unknown key "elction-timeout"`,
		`log.level = "warn"`:     `line 13: unknown key "log.level"`,
		`config = "other.toml"`:  `line 13: unknown key "config"`,
		`retention = 120`:        `line 13: retention: time: missing unit`,
		`retention = 2m`:         `line 13: `,
		`retention = ["2m"]`:     `line 13: retention: want text`,
		`join = "perhaps"`:       `line 13: join: the value is "perhaps": want true or false`,
		`name = "m3"`:            `line 13: `,
		`NAME = "m3"`:            `line 13: name is already set on line 2`,
		`[http]`:                 `line 13: [http]: this file has no sections`,
		`retention = "0s"`:       `retention is 0s: it must be positive`,
		`http = "off"`:           `pprof needs http`,
	} {
		for form, text := range savedForms(cleanConfig + line + "\n") {
			if _, err := settingsOf("--config", writeConfig(t, dir, text)); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s, %s: got %v, want %q", line, form, err, want)
			}
		}
	}
}

func TestAnEmptyFileOrValueIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"": "commitsrv.toml, the environment nor a flag", `max-retained = ""`: `the value is "": want a whole number`,
	} {
		_, err := settingsOf("--config", writeConfig(t, t.TempDir(), text))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestInvisibleMistakesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"# Z\xfcrich": "save the file as UTF-8", "join\u00a0= true": "unusual space", "http = “off”": "curly quote",
		"```": "code fence",
	} {
		_, err := settingsOf("--config", writeConfig(t, t.TempDir(), cleanConfig+line))
		if err == nil || !strings.Contains(err.Error(), "line 13") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", line, err)
		}
	}
}

func TestFlagsBeatTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	t.Setenv("OPTCOMMIT_CONFIG", writeConfig(t, t.TempDir(), cleanConfig))
	t.Setenv("OPTCOMMIT_NAME", "from-environment")
	t.Setenv("OPTCOMMIT_PEERS", "a=x, b=y")
	c, err := settingsOf("--name", "a")
	if err != nil {
		t.Fatal(err)
	}
	if c.config.Name != "a" || !reflect.DeepEqual(c.config.Peers, map[string]string{"a": "x:7400", "b": "y:7400"}) ||
		c.config.VoteTimeout != 3*time.Second {
		t.Errorf("got %+v", c.config)
	}
	t.Setenv("OPTCOMMIT_RETENTION", "long")
	if _, err := settingsOf(); err == nil || !strings.Contains(err.Error(), "OPTCOMMIT_RETENTION") {
		t.Errorf("got %v", err)
	}
}

func TestAddressesFollowFromEachOther(t *testing.T) {
	const noScheme = " is not host:port (write it with no scheme and no path)"
	for args, want := range map[string]string{ // listen and HTTP, or an error
		"":                                   "127.0.0.1:7400 127.0.0.1:7400",
		"--peers m1=host":                    ":7400 127.0.0.1:7400",
		"--peers m1=127.0.0.1:7401":          "127.0.0.1:7401 127.0.0.1:7401",
		"--peers m1=127.0.0.2":               "127.0.0.2:7400 127.0.0.2:7400",
		"--advertise ::1 --http [::]":        "[::1]:7400 [::]:7400",
		"--peers m1=https://h:2380":          `peers: address "https://h:2380"` + noScheme,
		"--advertise udp://h:1":              `advertise: address "udp://h:1"` + noScheme,
		"--advertise nat:9 --listen :7402":   ":7402 127.0.0.1:7402",
		"--advertise h:9 --listen 192.0.2.1": "192.0.2.1:9 127.0.0.1:9",
		"--http OFF":                         "127.0.0.1:7400 ",
		"--peers host1,host2":                `peers: "host1" is not NAME=HOST[:PORT]`,
		"--peers m1=a,m1=b":                  "peers: m1 is listed twice",
		"--join":                             "join needs advertise: the address at which the cluster will reach this member",
	} {
		var got string
		if c, err := settingsOf(strings.Fields("--name m1 --data-dir d --certs c " + args)...); err != nil {
			got = err.Error()
		} else {
			got = c.config.Listen + " " + c.http
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", args, got, want)
		}
	}
}

func TestTheManualListsEverySetting(t *testing.T) {
	manual := fileText(t, "../../docs/operations.md")
	serveCommand().Flags().VisitAll(func(f *pflag.Flag) {
		_, row, found := strings.Cut(manual, "\n| `"+f.Name+"` | ")
		stated, _, _ := strings.Cut(row, " |")
		stated = strings.Trim(stated, "`")
		if d, err := time.ParseDuration(stated); err == nil {
			stated = d.String()
		}
		if !found && f.Name != "config" || f.DefValue != "" && f.DefValue != "[]" && stated != f.DefValue {
			t.Errorf("%s defaults to %q, and the manual says %q", f.Name, f.DefValue, stated)
		}
	})
}
