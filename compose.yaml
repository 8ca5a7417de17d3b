# docker compose up --detach --wait
# export DATABASE_URL=postgres://postgres:postgres@127.0.0.1:54329/postgres
services:
  postgres:
    image: postgres:18
    command: [postgres, -c, max_connections=200, -c, max_prepared_transactions=200]
    environment:
      POSTGRES_PASSWORD: postgres
    ports:
      - 127.0.0.1:54329:5432
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 1s
      retries: 60
