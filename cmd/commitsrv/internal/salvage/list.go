package salvage

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/optcommit/optcommit/internal/base/textfile"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
)

// list is the operator's TOML file.
type list struct {
	LostCluster string  `toml:"lost-cluster"`
	Stores      []entry `toml:"store"`

	lost uint64 // LostCluster, or 0
}

// entry has File or Database. Its paths do not depend on the list's place.
type entry struct {
	File         string `toml:"file"`
	Database     string `toml:"database"`
	PasswordFile string `toml:"password-file"`
	TablePrefix  string `toml:"table-prefix"`
	Hints        *bool  `toml:"hints"` // nil if the operator does not say
}

func readList(path string) (l list, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return l, fmt.Errorf("read the list of stores: %w", err)
	}
	err = toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&l)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return l, fmt.Errorf("%s, line %d: unknown key %q: want lost-cluster at the top, and under each [[store]] "+
			"file, database, password-file, table-prefix or hints", path, line, strings.Join(unknown.Errors[0].Key(), "."))
	} else if at, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := at.Position()
		return l, fmt.Errorf("%s, line %d: %w", path, line, err)
	} else if err == nil {
		err = l.complete(filepath.Dir(path))
	}
	if err != nil {
		return l, fmt.Errorf("%s: %w", path, err)
	}
	return l, nil
}

func (l *list) complete(dir string) (err error) {
	if text := strings.TrimSpace(l.LostCluster); text != "" {
		if l.lost, err = strconv.ParseUint(text, 16, 64); err != nil || len(text) != 16 || l.lost == 0 {
			return fmt.Errorf("lost-cluster is %.40q: want the 16 hexadecimal digits of a cluster", text)
		}
	}
	if len(l.Stores) == 0 {
		return errors.New("it lists no [[store]]")
	}
	for i := range l.Stores {
		e := &l.Stores[i]
		if (e.File == "") == (e.Database == "") {
			return fmt.Errorf("store number %d needs either file or database", i+1)
		}
		for _, path := range []*string{&e.File, &e.PasswordFile} {
			if *path = strings.TrimSpace(*path); *path != "" && !filepath.IsAbs(*path) {
				*path = filepath.Join(dir, *path)
			}
		}
	}
	return nil
}

func (e entry) open(ctx context.Context) (_ backend, place string, err error) {
	if e.File != "" {
		b, err := openFile(ctx, e.File)
		return b, e.File, err
	}
	var password []byte
	if e.PasswordFile != "" {
		password, err = textfile.Read(e.PasswordFile)
	}
	if err := errors.Join(err, sqlurl.CheckTablePrefix(e.TablePrefix)); err != nil {
		return nil, "", err
	}
	db, err := sqlurl.New(e.Database, sqlurl.PoolOptions{Password: string(bytes.TrimSpace(password)), MaxConns: 1})
	if err != nil {
		return nil, "", err
	}
	return &database{Database: db, prefix: cmp.Or(e.TablePrefix, "optcommit_")}, db.String(), nil
}
