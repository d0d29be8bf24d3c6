package main

import (
	"context"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/wait"
)

const (
	certificateCheck = 5 * time.Second
	expiryNotice     = 14 * 24 * time.Hour
	remindEvery      = time.Hour
)

// watchCertificate reports renewals, good and bad, and a nearing expiry.
// Connections read the files for themselves, but would not say what is wrong.
func watchCertificate(ctx context.Context, identity *certs.Identity, log zerolog.Logger) {
	var (
		expiry      = identity.Claims().NotAfter
		failedLast  bool
		lastWarning string
		warnedAt    time.Time
	)
	for ok := true; ok; ok = wait.Sleep(ctx, certificateCheck) {
		err := identity.Reload()
		if now := identity.Claims().NotAfter; !now.Equal(expiry) {
			expiry = now
			log.Info().Time("expires", expiry).Msg("certificate renewed")
		}
		level, warning := zerolog.WarnLevel, ""
		switch left := time.Until(expiry); {
		case left <= 0:
			level, warning = zerolog.ErrorLevel, "the certificate has expired: no new connection can be made"
		case err != nil && failedLast: // once could be a copy under way
			warning = "the new certificate files are not usable: keeping the old certificate"
		case left < expiryNotice:
			warning = "the certificate expires soon"
		}
		if warning != "" && (warning != lastWarning || time.Since(warnedAt) >= remindEvery) {
			log.WithLevel(level).Err(err).Time("expires", expiry).Msg(warning)
			warnedAt = time.Now()
		}
		failedLast, lastWarning = err != nil, warning
	}
}
